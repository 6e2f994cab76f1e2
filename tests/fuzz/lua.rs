//! The libraries that scripts use to read and write data. The checks themselves are in `codecs.lua`.

use super::{Check, owned};
use crate::resp::Reply;
use crate::scripting::{Host, Program, Scripts};

pub const CHECKS: &[Check] = &[
    Check {
        run: |input| call("cjson", input),
        seeds: || {
            owned(&[r#"0{"a":[1,-2.5e3,true,false,null],"b\u00e9\ud83d\ude00\n":{}}"#, "?[0x1f,+1,01,inf,nan,[]]"])
        },
    },
    Check {
        run: |input| call("cmsgpack", input),
        seeds: || {
            owned(&[
                &b"\x82\xa1a\x93\x01\xff\xc3\xcd\x01\x02\xcb\x3f\xf8\0\0\0\0\0\x01\xc0"[..],
                b"\xdc\0\x02\xd9\x01a\xd3\xff\0\0\0\0\0\0\0\xca\x3f\xc0\0\0",
            ])
        },
    },
    Check {
        run: |input| call("struct", input),
        seeds: || owned(&[">bHi3 <I2l|0123456789abcdef", "!4Bc0xfsd|\x02abx0123a\0..01234567", "c3T|abc01234567"]),
    },
];

const MEMORY_LIMIT: usize = 16 << 20;

struct NoServer;

impl Host for NoServer {
    fn call(&mut self, _: &[&[u8]], _: &mut Reply) {
        unreachable!("the checks run no commands")
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        None
    }

    fn should_stop(&mut self) -> bool {
        false
    }
}

fn compile() -> Program {
    let mut scripts = Scripts::default();
    let sha = scripts.load(include_bytes!("codecs.lua"), true, MEMORY_LIMIT).unwrap();
    scripts.prepare(sha, MEMORY_LIMIT).unwrap().unwrap()
}

fn call(check: &str, input: &[u8]) -> bool {
    thread_local!(static PROGRAM: Program = compile());
    let reply = PROGRAM.with(|program| program.run(&mut NoServer, &[check.as_bytes()], &[input], false));
    assert!(!reply.bytes().starts_with(b"-"), "{}", reply.bytes().escape_ascii());
    reply.bytes() != b"$-1\r\n"
}
