//! A chain of servers, each the replica of the one before, under a random workload and faults.

use std::time::Instant;

use fastrand::Rng;

use crate::support::{Digest, Kind, PATIENCE, Proxy, Server, eventually, wait_for_sync};
use crate::workload::Workload;

const WRITES_PER_STEP: usize = 250;

/// Idle pings would move a deposed primary's offset past the point from which it can resume.
const FLAGS: &[&str] = &["--repl-backlog-size", "32mb", "--repl-ping-replica-period", "3600", "--repl-timeout", "7200"];

struct Node {
    server: Server,
    /// What its replica connects through.
    link: Proxy,
}

pub struct Chain {
    /// The primary comes first.
    nodes: Vec<Node>,
    workload: Workload,
    random: Rng,
}

impl Chain {
    /// The primary has data before its replicas start, so every link begins with a snapshot of all types.
    pub fn start(kinds: &[Kind], default_seed: u64) -> Chain {
        let seed = std::env::var("SEED").map_or(default_seed, |seed| seed.parse().expect("SEED is a number"));
        println!("to replay: SEED={seed}");
        let workload = Workload::new(seed, kinds);
        let mut chain = Chain { nodes: Vec::new(), workload, random: Rng::with_seed(seed) };
        for (index, &kind) in kinds.iter().enumerate() {
            let log: &[&str] = if kind == Kind::Replistore { &["--appendonly", "yes"] } else { &[] };
            let server = Server::of(kind).flags(FLAGS).flags(log).start();
            chain.nodes.push(Node { link: Proxy::to(server.port()), server });
            if index > 0 {
                chain.attach(index);
            }
            chain.write();
            chain.wait_for_sync();
        }
        chain.assert_converges();
        chain
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Cuts the link above a replica in the middle of whatever is passing. It must resume without a full sync.
    pub fn cut_link(&mut self, index: usize) {
        println!("cutting the link to node {index}");
        let full_syncs = self.full_syncs();
        self.write_until_cut(index);
        self.write();
        self.nodes[index - 1].link.resume();
        self.assert_converges();
        assert_eq!(self.full_syncs(), full_syncs, "a cut link caused a full sync");
    }

    /// Promotes the first replica and moves the old primary to the end. Nobody may need a full sync.
    pub fn switch_over(&mut self) {
        println!("switching from {:?} to {:?}", self.nodes[0].server.kind(), self.nodes[1].server.kind());
        let mut full_syncs = self.full_syncs();
        self.write();
        let mut old_primary = self.nodes[0].server.client();
        old_primary.ok("CLIENT PAUSE 600000 WRITE");
        self.wait_for_sync();
        self.promote_next();
        self.write();
        self.attach(self.len() - 1);
        old_primary.ok("CLIENT UNPAUSE");
        self.assert_converges();
        full_syncs.rotate_left(1);
        assert_eq!(self.full_syncs(), full_syncs, "a switchover caused a full sync");
    }

    /// Kills a replica while writes are on their way to it. Ours must come back without a full sync.
    pub fn kill_replica(&mut self, index: usize) {
        println!("killing node {index}");
        let full_syncs = self.full_syncs()[index - 1];
        self.write();
        self.nodes[index].server.kill();
        self.write();
        self.restart_as_replica(index);
        self.assert_converges();
        if self.nodes[index].server.kind() == Kind::Replistore {
            assert_eq!(self.full_syncs()[index - 1], full_syncs, "a restart caused a full sync");
        }
    }

    /// Kills the primary with writes that nobody else has, and brings it back at the end of the chain.
    pub fn kill_primary(&mut self) {
        println!("killing the primary, {:?}", self.nodes[0].server.kind());
        self.write_until_cut(1);
        self.nodes[0].server.kill();
        self.nodes[0].link.resume();
        self.promote_next();
        self.write();
        self.restart_as_replica(self.len() - 1);
        self.assert_converges();
    }

    fn write(&mut self) {
        self.workload.run(&mut self.nodes[0].server.client(), WRITES_PER_STEP);
    }

    /// Writes, and has the link above a replica break a little way into that.
    fn write_until_cut(&mut self, index: usize) {
        self.nodes[index - 1].link.cut_after(self.random.u64(1..5_000));
        self.write();
        eventually("the link is cut", || self.nodes[index - 1].link.is_cut());
    }

    fn promote_next(&mut self) {
        self.nodes.rotate_left(1);
        self.nodes[0].server.client().ok("REPLICAOF NO ONE");
    }

    fn attach(&self, index: usize) {
        self.wait_for_sync_before(index);
        self.nodes[index].server.client().ok(&format!("REPLICAOF 127.0.0.1 {}", self.nodes[index - 1].link.port()));
    }

    fn restart_as_replica(&mut self, index: usize) {
        self.wait_for_sync_before(index);
        let port = self.nodes[index - 1].link.port().to_string();
        let server = &mut self.nodes[index].server;
        let log = if server.kind() == Kind::Replistore { "yes" } else { "no" };
        server.set_flags(&[FLAGS, &["--appendonly", log, "--replicaof", "127.0.0.1", &port]].concat());
        server.restart();
    }

    /// How many full syncs each server has given.
    fn full_syncs(&self) -> Vec<i64> {
        self.nodes.iter().map(|node| node.server.info("stats").number("sync_full")).collect()
    }

    fn wait_for_sync(&self) {
        self.wait_for_sync_before(self.len());
    }

    fn wait_for_sync_before(&self, end: usize) {
        self.nodes[1..end].iter().for_each(|replica| wait_for_sync(&self.nodes[0].server, &replica.server));
    }

    fn assert_converges(&self) {
        let primary = &self.nodes[0].server;
        for (index, Node { server: replica, .. }) in self.nodes.iter().enumerate().skip(1) {
            println!("comparing node {index}, {:?}, with the primary, {:?}", replica.kind(), primary.kind());
            // Keys and fields with a short life may expire between the two reads.
            let deadline = Instant::now() + PATIENCE / 10;
            loop {
                wait_for_sync(primary, replica);
                let (expected, found) = (Digest::of(primary), Digest::of(replica));
                assert!(expected.key_count() >= 10, "the workload left too little to compare");
                if expected == found || Instant::now() > deadline {
                    break expected.assert_same(&found);
                }
            }
            // A real replica skips a command that it cannot run, and only counts that.
            if replica.kind() != Kind::Replistore {
                assert_eq!(replica.info("stats").number("unexpected_error_replies"), 0);
            }
        }
    }
}
