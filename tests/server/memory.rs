use crate::support::*;

/// A server with room for about two thousand of these values.
fn limited(policy: &str) -> (Server, Client, String) {
    let server = Server::start(&["--maxmemory-policy", policy]);
    let mut client = server.client();
    let limit = client.info("memory").number("used_memory") + 2_200_000;
    client.ok(&format!("CONFIG SET maxmemory {limit}"));
    (server, client, "x".repeat(1000))
}

fn present(client: &mut Client, prefix: &str, count: usize) -> i64 {
    client.pipeline((0..count).map(|id| format!("EXISTS {prefix}{id}"))).iter().map(Reply::integer).sum()
}

#[test]
fn without_eviction_a_full_server_refuses_growth_and_allows_the_rest() {
    for policy in ["noeviction", "volatile-lru"] {
        let (_server, mut client, value) = limited(policy);
        let stored = (0..3000).take_while(|id| client.run(&format!("SET key{id} {value}")) == "OK").count();
        assert!((1000..2200).contains(&stored), "{stored}");
        client.run(&format!("SET more {value}")).assert_error("OOM");
        assert_eq!(client.run("STRLEN key0"), 1000);
        client.pipeline((0..300).map(|id| format!("DEL key{id}")));
        assert_eq!(client.run("SET more 1"), "OK");
    }
}

#[test]
fn volatile_policies_spare_keys_with_no_expiry() {
    for policy in ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"] {
        let (_server, mut client, value) = limited(policy);
        (0..300).for_each(|id| drop(client.ok(&format!("SET kept{id} {value}"))));
        (0..200).for_each(|id| drop(client.ok(&format!("SET late{id} {value} EX 90000"))));
        (0..4000).for_each(|id| drop(client.ok(&format!("SET soon{id} {value} EX 9000"))));
        assert_eq!(present(&mut client, "kept", 300), 300);
        assert_eq!(present(&mut client, "late", 200) > 190, policy == "volatile-ttl", "{policy}");
    }
}

#[test]
fn lru_and_lfu_keep_the_keys_in_use() {
    for (policy, stale) in [("allkeys-lru", "IDLETIME 1000"), ("allkeys-lfu", "FREQ 1"), ("allkeys-random", "")] {
        let (_server, mut client, value) = limited(policy);
        (0..200).for_each(|id| drop(client.ok(&format!("SET hot{id} {value}"))));
        let payload = client.run("DUMP hot0");
        for key in (0..4000).map(|id| format!("cold{id}")) {
            let mut restore = vec![&b"RESTORE"[..], key.as_bytes(), b"0", payload.bytes()];
            restore.extend(stale.split_whitespace().map(str::as_bytes));
            assert_eq!(client.call(&restore), "OK");
        }
        assert_eq!(present(&mut client, "hot", 200) > 190, policy != "allkeys-random", "{policy}");
    }
}

#[test]
fn keys_and_fields_that_nobody_reads_expire() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.pipeline((0..10_000).map(|id| format!("SET key{id} x PX 50")));
    client.pipeline(["SET kept x EX 1000", "HSET hash field x", "HPEXPIRE hash 50 FIELDS 1 field"]);
    eventually_eq(|| client.run("DBSIZE"), 1);
}

#[test]
fn a_full_cache_runs_reading_transactions_while_writes_are_paused() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.pipeline(["SET a 1", "CLIENT PAUSE 60000 WRITE", "CONFIG SET maxmemory 1"]);
    assert_eq!(client.pipeline(["MULTI", "GET a", "EXEC"])[2], ["1"]);
    client.ok("CLIENT UNPAUSE");
    client.run("SET b 1").assert_error("OOM");
}
