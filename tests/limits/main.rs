//! Requests at and past the server's limits: each is served or refused quickly, and costs nobody else anything.

#[path = "../support/mod.rs"]
mod support;

use std::process::Command;

use support::{Kind, Server, encode, eventually, eventually_eq};

/// A server that the system stops if it ever takes a gigabyte of writable memory.
fn capped(flags: &[&str]) -> Server {
    Server::of(Kind::Replistore).flags(flags).wrapped_in(&["prlimit", "--data=1073741824"]).start()
}

fn used_memory(server: &Server) -> i64 {
    server.info("memory").number("used_memory")
}

#[test]
fn a_stated_length_reserves_nothing() {
    let server = capped(&[]);
    let before = used_memory(&server);
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    for (client, start) in
        clients.iter_mut().zip(["*2147483647\r\n$1\r\nx\r\n", "*1\r\n$536870912\r\nx"].iter().cycle())
    {
        client.send_raw(start.as_bytes());
    }
    eventually_eq(|| server.run("CLIENT LIST").text().lines().filter(|line| !line.contains(" qbuf=0 ")).count(), 20);
    assert!(used_memory(&server) - before < 4 << 20);
}

#[test]
fn oversized_requests_are_refused_by_name() {
    let server = capped(&["--proto-max-bulk-len", "1mb"]);
    for (request, reason) in [
        ("*1\r\n$1048577\r\n".into(), "invalid bulk length"),
        ("*2147483648\r\n".into(), "invalid multibulk length"),
        ("x".repeat(65 * 1024), "too big inline request"),
    ] {
        let mut client = server.client();
        client.send_raw(String::as_bytes(&request));
        client.read().assert_error(reason);
        assert!(client.is_closed());
    }
    assert_eq!(server.client().call(&["SET", "k", &"x".repeat(1 << 20)]), "OK");
    server.run("APPEND k x").assert_error("proto-max-bulk-len");
    server.run("SETRANGE other 4000000000 x").assert_error("proto-max-bulk-len");
    server.run("SETBIT other 4000000000 1").assert_error("out of range");
}

#[test]
fn a_length_that_lies_in_a_payload_is_refused() {
    let server = capped(&[]);
    // Every value type, with a length of two gigabytes or of 2^63 and no content; then a compressed string.
    let lengths: [&[u8]; 3] =
        [b"\x80\x7f\xff\xff\xff", b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff", b"\xc3\x01\x80\x7f\xff\xff\xff\x00"];
    let mut client = server.client();
    for (kind, length) in (0..=25).flat_map(|kind| lengths.map(|length| (kind, length))) {
        let mut payload = [&[kind], length, &[10, 0]].concat();
        payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
        client.call(&[&b"RESTORE"[..], b"k", b"0", &payload]).assert_error("Bad data format");
    }
}

#[test]
fn a_pathological_pattern_ends_or_is_refused() {
    let server = capped(&[]);
    let (mut client, key) = (server.client(), "a".repeat(1 << 20));
    client.call(&["SET", &key, "v"]);
    for pattern in ["a*".repeat(500) + "b", format!("*{}b*", "a".repeat(60_000))] {
        assert!(client.call(&["KEYS", &pattern]).items().is_empty());
        let mut subscriber = server.client();
        subscriber.call(&["PSUBSCRIBE", &pattern]);
        assert_eq!(client.call(&["PUBLISH", &key, "m"]), 0);
    }
    for (pattern, cause) in [(format!("*{key}b"), "longer than 65536"), (format!("*{}*", "a?".repeat(65)), "128 bytes")]
    {
        let rule = format!("~{pattern}");
        for command in [
            &["KEYS", &pattern][..],
            &["SCAN", "0", "MATCH", &pattern],
            &["PSUBSCRIBE", "fine", &pattern],
            &["PUBSUB", "CHANNELS", &pattern],
            &["CONFIG", "GET", &pattern],
            &["COMMAND", "LIST", "FILTERBY", "PATTERN", &pattern],
            &["FUNCTION", "LIST", "LIBRARYNAME", &pattern],
            &["ACL", "SETUSER", "someone", &rule],
        ] {
            assert!(client.call(command).error().contains(cause), "{}", command[0]);
        }
    }
    let wide = "?".repeat(60_000);
    for command in [&["PSUBSCRIBE", "fine"][..], &["CONFIG", "GET"]] {
        client.call(&[command, &[wide.as_str(); 700]].concat()).assert_error("4 MiB");
    }
    assert_eq!(client.call(&["PUBLISH", "fine", "m"]), 0);
}

#[test]
fn idle_clients_cost_little() {
    const CLIENTS: i64 = 3000;
    let mut open_files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    open_files.current = open_files.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, open_files).unwrap();

    let server = capped(&[]);
    let before = used_memory(&server);
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.send("PING"));
    clients.iter_mut().for_each(|client| assert_eq!(client.read(), "PONG"));
    let each = (used_memory(&server) - before) / CLIENTS;
    assert!(each < 2048, "{each} bytes a client");
    drop(clients);
    eventually_eq(|| server.info("clients").number("connected_clients"), 1);
}

#[test]
fn a_stranger_gets_ten_arguments_and_a_megabyte() {
    let server = capped(&["--requirepass", "secret"]);
    server.client().call(&["ECHO"; 10]).assert_error("wrong number of arguments");
    server.client().call(&["ECHO"; 11]).assert_error("unauthenticated multibulk length");
    // Its unread refusals hold its requests back, and those may not pile up.
    let (mut client, requests) = (server.client(), encode(&["GET", "k"]).repeat(10_000));
    assert!((0..200).any(|_| std::io::Write::write_all(client.stream().get_mut(), &requests).is_err()));
    server.wait_for_log("its requests exceed");
}

#[test]
fn a_hard_output_limit_stops_one_huge_reply_as_it_grows() {
    let server = capped(&["--client-output-buffer-limit", "normal 4mb 0 0"]);
    let mut client = server.client();
    client.call(&["SET", "k", &"x".repeat(1 << 20)]);
    for _ in 0..3 {
        assert_eq!(client.run("MGET k k k").items().len(), 3);
    }
    client.send(&format!("MGET{}", " k".repeat(3000)));
    assert!(client.is_closed());
    assert_eq!(server.info("stats").number("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_reply_to_a_script_stops_at_the_scripts_memory_limit() {
    let server = capped(&["--lua-memory-limit", "8mb"]);
    let mut client = server.client();
    client.call(&["SET", "k", &"x".repeat(1 << 20)]);
    let request = [&["EVAL", "return #redis.call('mget', unpack(KEYS))", "3000"], &["k"; 3000][..]].concat();
    client.call(&request).assert_error("lua-memory-limit");
}

#[test]
fn a_monitor_that_does_not_read_is_dropped() {
    let server = capped(&["--maxmemory", "32mb"]);
    let (mut monitor, mut client, value) = (server.client(), server.client(), "x".repeat(100_000));
    monitor.ok("MONITOR");
    assert!((0..1000).any(|_| {
        assert_eq!(client.call(&["SET", "k", &value]), "OK");
        client.info("stats").number("client_output_buffer_limit_disconnections") == 1
    }));
}

#[test]
fn small_requests_for_huge_results_are_refused() {
    let server = capped(&[]);
    server.client().pipeline(["SADD set a", "HSET hash a 1", "ZADD sorted 1 a", "SETRANGE text 100000 x"]);
    for request in ["SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER sorted"] {
        server.run(&format!("{request} -1000000000")).assert_error("out of range");
    }
    server.run("LCS text text").assert_error("proto-max-bulk-len");
}

#[test]
fn naming_a_large_key_many_times_multiplies_nothing() {
    let (server, target) = (capped(&["--rdbcompression", "no"]), Server::start(&[]));
    let mut client = server.client();
    client.call(&["SETRANGE", "text", "10000000", "x"]);
    let port = target.port().to_string();
    let migrate = ["MIGRATE", "127.0.0.1", &port, "", "0", "30000", "KEYS"];
    assert_eq!(client.call(&[&migrate[..], &["text"; 1000]].concat()), "OK");

    let members: Vec<_> = (0..50_000).map(|member| member.to_string()).collect();
    client.call(&["SADD", "set"].into_iter().chain(members.iter().map(String::as_str)).collect::<Vec<_>>());
    for (command, expected) in [("SINTERSTORE", 50_000), ("SUNIONSTORE", 50_000), ("SDIFFSTORE", 0)] {
        assert_eq!(client.call(&[&[command, "result"][..], &["set"; 50_000]].concat()), expected);
    }
    client.call(&["SORT_RO", "set", "BY", &("x".repeat(10 << 20) + "*")]).assert_error("1 GB");
}

#[test]
fn names_and_prefixes_are_taken_up_to_their_limit() {
    let server = capped(&[]);
    for command in ["CLIENT SETNAME", "CLIENT SETINFO lib-name", "CLIENT SETINFO lib-ver"] {
        assert_eq!(server.run(&format!("{command} {}", "n".repeat(4096))), "OK");
        server.run(&format!("{command} {}", "n".repeat(4097))).assert_error("longer than 4096");
    }
    let track = |count| {
        let prefixes: String = (0..count).map(|number| format!(" PREFIX {number}:")).collect();
        server.run(&format!("CLIENT TRACKING ON BCAST{prefixes}"))
    };
    assert_eq!(track(1024), "OK");
    track(1025).assert_error("1024 prefixes");
}

#[test]
fn records_about_clients_are_bounded() {
    let server = capped(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "3", "--acllog-max-len", "3"]);
    let (mut client, long) = (server.client(), "x".repeat(5000));
    for number in 0..200 {
        client.call(&["EVAL", "return {err = ARGV[1]}", "0", &format!("CODE{number} failed")]);
        client.call(&["AUTH", &format!("{number}{long}"), "wrong"]);
    }
    assert_eq!(client.run("INFO errorstats").text().matches("errorstat_").count(), 128);
    let refusals = client.run("ACL LOG");
    assert_eq!(refusals.items().len(), 3);
    let longest = |texts: &[support::Reply]| {
        texts.iter().filter(|it| matches!(it, support::Reply::Bulk(_))).map(|it| it.bytes().len()).max().unwrap()
    };
    assert_eq!(longest(refusals.items()[0].items()), 1024);

    client.call(&[&["DEL"], &[long.as_str(); 100][..]].concat());
    let slow = client.run("SLOWLOG GET");
    let arguments = slow.items()[0].items()[3].items();
    assert!(slow.items().len() == 3 && arguments.len() == 32 && longest(arguments) < 160);
}

#[test]
fn a_configuration_cannot_grow_without_end() {
    let refusal = |launch: support::Launch| launch.stopped().fail_to_start();
    let of = |config: &str| Server::of(Kind::Replistore).config(config);
    assert!(refusal(of("databases 65537")).contains("between 1 and 65536"));

    let huge = of("include data/huge").file("huge", "").stopped();
    std::fs::File::options().write(true).open(huge.dir().join("huge")).unwrap().set_len(1 << 32).unwrap();
    assert!({ huge }.fail_to_start().contains("larger than 64 MiB"));

    let link = |launch: support::Launch, at: u8| launch.file(&at.to_string(), format!("include data/{}", at + 1));
    assert!(refusal((0..20).fold(of("include data/0"), link)).contains("nested more than 16 deep"));
    assert!(refusal(of(&"include data/empty\n".repeat(1001)).file("empty", "")).contains("more than 1000 files"));
}

/// In a network namespace of its own, where loopback also has an address that does not look like loopback's.
#[test]
fn protected_mode_admits_others_only_once_there_is_a_password() {
    const OTHER: &str = "192.0.2.1";
    let script = format!("ip link set lo up && ip address add {OTHER} dev lo && exec \"$@\"");
    let isolated = ["unshare", "--map-root-user", "--net", "sh", "-c", &script, "sh"];
    let mut server =
        Server::of(Kind::Replistore).flags(&["--bind", "127.0.0.1", OTHER]).wrapped_in(&isolated).stopped();
    server.spawn();
    server.wait_for_log("Ready to accept connections");
    let ask = |host: &str, request: &str| {
        let (pid, port) = (server.pid(), server.port());
        let line =
            format!("--target {pid} --user --net --preserve-credentials redis-cli -h {host} -p {port} {request}");
        let output = Command::new("nsenter").args(line.split(' ')).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    // The refusal can be lost to the reset that follows it.
    eventually("it is refused", || ask(OTHER, "SET k 1").contains("DENIED Replistore is running in protected mode"));
    assert_eq!(ask("127.0.0.1", "DBSIZE"), "0\n");
    ask("127.0.0.1", "CONFIG SET protected-mode no");
    assert_eq!(ask(OTHER, "CONFIG SET protected-mode yes requirepass secret"), "OK\n");
    assert!(ask(OTHER, "PING").starts_with("NOAUTH"));
}

#[test]
fn long_names_are_not_repeated_for_each_element() {
    let server = capped(&[]);
    let (mut client, long) = (server.client(), "n".repeat(250_000));
    client.pipeline((1..=10_000).map(|id| format!("XADD stream {id}-0 field value")));
    client.ok("XGROUP CREATE stream group 0");
    client.ok(&format!("XREADGROUP GROUP group {long} STREAMS stream >"));
    assert_eq!(client.run("XPENDING stream group").items()[0], 10_000);

    // Entries whose counts differ cannot share a command.
    client.pipeline((1..=10_000).map(|id| format!("XCLAIM stream group short 0 {id}-0 RETRYCOUNT {id} JUSTID")));
    client.run(&format!("XAUTOCLAIM stream group {long} 0 0 COUNT 10000")).assert_error("256 MB of names");
    client.ok("XADD stream 10001-0 field value");
    client.ok(&format!("XAUTOCLAIM stream group {long} 0 0 COUNT 1000"));
    client.run(&format!("XREADGROUP GROUP group {long} STREAMS stream stream stream > 0 0")).assert_error("256 MB");
    assert_eq!(client.run("XPENDING stream group").items()[0], 10_000, "the refused command has read the new entry");
    let pairs: String = (0..10_000).map(|field| format!(" {field} v")).collect();
    client.run(&format!("HSETEX {long} KEEPTTL FIELDS 10000{pairs}")).assert_error("256 MB of names");
    client.ok(&format!("HSETEX hash EX 1000 FIELDS 10000{pairs}"));
    let payload = client.run("DUMP hash");
    client.call(&[b"RESTORE", long.as_bytes(), b"0", payload.bytes()]).assert_error("256 MB of names");
}

#[test]
fn a_compressed_stream_block_takes_memory_in_proportion_to_its_bytes() {
    const REPEATS: usize = 250_000;
    // A listpack that announces 2^31 - 1 field names, and holds 132 of two bytes for every three of the payload.
    let len = 6 + 10 + 2 + REPEATS * 264;
    let start = [&(len as u32).to_le_bytes()[..], b"\xff\xff\x01\x01\x00\x01\xf3\xff\xff\xff\x7f\x05\x00\x01"].concat();
    let compressed = [&[start.len() as u8 - 1][..], &start, &b"\xe0\xff\x01".repeat(REPEATS)].concat();
    let length = |bytes: usize| [&[0x80][..], &(bytes as u32).to_be_bytes()].concat();
    let mut payload =
        [&[15, 1, 16][..], &[0; 16], &[0xc3], &length(compressed.len()), &length(len), &compressed, &[10, 0]].concat();
    payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    capped(&[]).client().call(&[&b"RESTORE"[..], b"k", b"0", &payload]).assert_error("Bad data format");
}

#[test]
fn a_large_string_that_grows_gets_little_room_to_spare() {
    let server = capped(&[]);
    server.client().pipeline([
        "SETRANGE text 50000000 x",
        "APPEND text x",
        "SETBIT bits 400000000 1",
        "SETBIT bits 400000008 1",
    ]);
    assert!(used_memory(&server) < 115_000_000);
}

#[test]
fn random_fields_are_found_among_many_that_have_expired() {
    let server = capped(&["--enable-debug-command", "yes"]);
    let (mut client, pairs) = (server.client(), (0..50_000).map(|field| format!(" {field} v")).collect::<String>());
    client.pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "HSET hash lasting v",
        &format!("HSETEX hash PX 1 FIELDS 50000{pairs}"),
    ]);
    eventually_eq(|| client.run("HEXISTS hash 0"), 0);
    // Walking the hash for each would take an hour.
    assert_eq!(
        client.run("HRANDFIELD hash -200000").items().iter().filter(|field| **field == "lasting").count(),
        200_000
    );
}

#[test]
fn a_monitor_that_becomes_a_replica_gets_only_the_stream() {
    let server = capped(&[]);
    let (mut monitor, mut client, long) = (server.client(), server.client(), "x".repeat(1 << 20));
    monitor.ok("MONITOR");
    monitor.send("SYNC");
    server.wait_for_log("was sent a snapshot");
    (0..60).for_each(|_| assert_eq!(client.call(&["EXISTS", &long]), 0));
    assert!(used_memory(&server) < 20 << 20);
}

#[test]
fn slow_readers_of_snapshots_share_the_limit_on_scratch_files() {
    let server = capped(&["--repl-spill-limit", "1mb", "--rdbcompression", "no"]);
    server.client().ok("SETRANGE large 40000000 x");
    let snapshots = || server.log().matches("starting a disk-based snapshot").count();
    let (mut first, mut second) = (server.client(), server.client());
    first.send("SYNC");
    eventually("the snapshot is on disk", || server.info("replication").number("repl_spilled_bytes") > 30_000_000);
    second.send("SYNC");
    eventually_eq(|| server.info("replication").number("connected_slaves"), 2);
    server.client().ok("SAVE");
    assert_eq!(snapshots(), 1);
    drop(first);
    eventually_eq(snapshots, 2);
}
