//! The same requests to us and to a real Redis 7.0.

use crate::support::{Kind, Server};

fn assert_same_replies(requests: impl IntoIterator<Item = impl AsRef<str>>) {
    let servers = [Server::start(&[]), Server::peer(Kind::Redis7, &[])];
    let [mut ours, mut theirs] = [0, 1].map(|index| servers[index].client().resp3());
    let mut differences = Vec::new();
    for request in requests {
        let request = request.as_ref();
        let (got, expected) = (ours.run(request), theirs.run(request));
        if got != expected {
            differences.push(format!("{request}\n  ours: {got:?}\n Redis: {expected:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn rules_and_their_errors() {
    let rules = [
        "on >one >two <one %R~a* %W~b ~c &d +get (+set ~e)",
        "<nope",
        "#12",
        "+nope",
        "+@nope",
        "-select|0",
        "+select|",
        "+config|nope",
        "+config|get|port",
        "%X~a",
        "(on)",
        "(+get",
        "off nonsense",
        "~* ~a",
        "&* &a",
        "%W~a* nopass clearselectors",
        "reset +@all -client|kill",
        "resetkeys allchannels -@all +select|0",
    ];
    let steps =
        rules.iter().flat_map(|rule| [format!("ACL SETUSER a {rule}"), "ACL GETUSER a".into(), "ACL LIST".into()]);
    let rest =
        ["ACL USERS", "ACL CAT", "ACL CAT nope", "ACL GENPASS 0", "ACL LOG x", "ACL LOG 1 2", "ACL SAVE", "ACL LOAD"];
    let last = ["ACL DELUSER default a", "ACL DELUSER a b", "ACL GETUSER a", "ACL WHOAMI"];
    assert_same_replies(steps.chain(rest.map(String::from)).chain(last.map(String::from)));
}

#[test]
fn subcommands_that_have_no_effect_here_can_be_denied() {
    let rules = [
        "+@all -latency|reset -module|load -cluster|reset",
        "+latency|reset",
        "-latency +latency|reset",
        "-latency|reset",
    ];
    let steps = rules.iter().flat_map(|rule| {
        let asked = ["LATENCY RESET", "LATENCY LATEST", "MODULE LOAD x", "MODULE LIST", "CLUSTER RESET"];
        std::iter::once(format!("ACL SETUSER a {rule}")).chain(asked.map(|it| format!("ACL DRYRUN a {it}")))
    });
    let servers = [Server::start(&[]), Server::peer(Kind::Redis7, &[])];
    for step in steps {
        assert_eq!(servers[0].run(&step) == "OK", servers[1].run(&step) == "OK", "{step}");
    }
}

#[test]
fn verdicts() {
    let users = [
        "+@all %R~r* %W~w* ~b*",
        "+@read +@pubsub ~* &news.*",
        "+@all -@dangerous -@write +set allkeys allchannels",
        "+@fast -@hash +select|0 ~r* (+@write ~w*) (+copy ~r* ~w*)",
    ];
    let requests = "GET r,GET w,SET w 1,SET w 1 GET,SET r 1,MSET w 1 r 1,MGET r b,EXISTS w,EXISTS x,DEL w,GETDEL w,\
        COPY r w,COPY w r,RENAME b w,RENAME r w,LPUSH w 1,LPOP w,LMOVE b w LEFT LEFT,BLPOP b r 0,HGET r f,HSET w f 1,\
        HLEN w,ZUNIONSTORE w 2 r b,ZUNIONSTORE w 1 w,SINTERCARD 1 w,SORT r STORE w,SORT r STORE r,XADD w * f 1,\
        XREAD STREAMS r w 0 0,XINFO STREAM r,BITFIELD r GET u4 0,BITFIELD r SET u4 0 1,BITOP AND w r,PFCOUNT w,\
        PFMERGE w r,GEORADIUS r 0 0 1 m STORE r,EXPIRE w 1,TTL w,OBJECT ENCODING x,EVAL s 1 r,EVAL_RO s 1 r,\
        MIGRATE h 1 r 0 0,PUBLISH news.a m,PUBLISH other m,SUBSCRIBE news.a other,PSUBSCRIBE news.*,PSUBSCRIBE news.a*,\
        SSUBSCRIBE other,CONFIG GET port,CLIENT ID,CLIENT LIST,FLUSHALL,KEYS *,SELECT 1,PING,AUTH x,GET,NOPE";
    assert_same_replies(users.iter().flat_map(|rules| {
        let dry_runs = requests.split(',').map(|request| format!("ACL DRYRUN a {request}"));
        std::iter::once(format!("ACL SETUSER a reset {rules}")).chain(dry_runs)
    }));
}

#[test]
fn refusals() {
    assert_same_replies([
        "ACL SETUSER a on >secret +get +eval +multi +exec +publish +sort +acl|whoami ~k &c",
        "AUTH a wrong",
        "AUTH nobody secret",
        "AUTH secret",
        "AUTH a secret",
        "ACL WHOAMI",
        "SET k 1",
        "GET other",
        "PUBLISH other m",
        "SORT k BY weight_*",
        "SORT k GET #",
        "SORT k BY nosort",
        "EVAL redis.call('del','k') 0",
        "EVAL redis.call('get','other') 0",
        "EVAL redis.call('publish','other','m') 0",
        "EVAL return{redis.acl_check_cmd('get','k'),redis.acl_check_cmd('get','x')} 0",
        "MULTI",
        "GET other",
        "EXEC",
    ]);
}
