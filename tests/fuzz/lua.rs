//! The libraries that scripts use to read data. Most of each check is in `codecs.lua` or `patterns.lua`.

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
                &[[0x81; 17], [1; 17]].concat().into_iter().chain([1]).collect::<Vec<_>>(),
            ])
        },
    },
    Check {
        run: |input| call("struct", input),
        seeds: || {
            let mut seeds =
                owned(&[">bHi3 <I2l|0123456789abcdef", "!4Bc0xfsd|\x02abx0123a\0..01234567", "c3T|abc01234567"]);
            seeds.push([&b">l|"[..], &i64::MAX.to_be_bytes()].concat());
            seeds
        },
    },
    Check {
        run: pattern,
        seeds: || {
            owned(&[
                "^(%a+)%s*=%s*(.-)()$|key = a value|%2%1%3%%|1",
                "[^%d_-][]a-c]?%f[%w]%b()|x_a(b(c)) y|%0|",
                "(%l)%1*%U%p%c%x%z?|ab aaa.\tf||/",
                "a|banana|o|2",
            ])
        },
    },
];

const MEMORY_LIMIT: usize = 16 << 20;

/// Stops a script that has been polled this often.
struct NoServer(usize);

impl Host for NoServer {
    fn call(&mut self, _: &[&[u8]], _: &mut Reply) {
        unreachable!("the checks run no commands")
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        None
    }

    fn should_stop(&mut self) -> bool {
        self.0 = self.0.saturating_sub(1);
        self.0 == 0
    }
}

fn compile(source: &str) -> Program {
    let mut scripts = Scripts::default();
    let sha = scripts.load(source.as_bytes(), true, MEMORY_LIMIT).unwrap();
    scripts.prepare(sha, MEMORY_LIMIT).unwrap().unwrap()
}

fn call(check: &str, input: &[u8]) -> bool {
    thread_local!(static PROGRAM: Program = compile(include_str!("codecs.lua")));
    let reply = PROGRAM.with(|program| program.run(&mut NoServer(usize::MAX), &[check.as_bytes()], &[input], false));
    assert!(!reply.bytes().starts_with(b"-"), "{}", reply.bytes().escape_ascii());
    reply.bytes() != b"$-1\r\n"
}

/// Our pattern matcher agrees with Lua's, which gets only the inputs that ours finishes soon.
fn pattern(input: &[u8]) -> bool {
    const SOURCE: &str = include_str!("patterns.lua");
    thread_local!(static OURS: Program = compile(SOURCE));
    thread_local!(static PLAIN: mlua::Lua = mlua::Lua::new());
    let (input, mut host) = (&input[..input.len().min(200)], NoServer(5));
    let ours = OURS.with(|program| program.run(&mut host, &[], &[input], false));
    if host.0 == 0 {
        return false;
    }
    PLAIN.with(|lua| {
        lua.globals().set("ARGV", [lua.create_string(input).unwrap()]).unwrap();
        let (notes, mut theirs) = (lua.load(SOURCE).eval::<mlua::LuaString>().unwrap().as_bytes(), Reply::default());
        theirs.bulk(&*notes);
        assert_eq!(ours.bytes().escape_ascii().to_string(), theirs.bytes().escape_ascii().to_string());
        notes.starts_with(b"true")
    })
}
