use std::time::{Duration, Instant};

use super::Settings;
use super::session::{Need, Session};
use super::topology::Topology;
use crate::failover::{Address, Overview, Process, Seat};

fn settings(require_password: bool) -> Settings {
    Settings { master_name: "db".into(), require_password, run_id: "run1".into() }
}

fn seat(id: u8) -> Seat {
    let process = Process {
        name: format!("db-{id}"),
        pod_uid: format!("uid{id}"),
        volume: None,
        run_id: format!("run{id}"),
        sentinel_port: Some(26379),
    };
    let address = Address { ip: [127, 0, 0, id].into(), data_port: 6379, primary_port: 6380, control_port: 6381 };
    Seat { id: id.into(), process, address, ended: false, dismissed: false }
}

fn topology(primary: u8, replicas: &[u8], synced: &[u32]) -> Topology {
    let (primary, replicas) = (seat(primary), replicas.iter().copied().map(seat).collect());
    let overview = Overview { epoch: 1, timeout: Duration::from_secs(1), primary, replicas, synced: synced.into() };
    let mut topology = Topology::unknown(Instant::now());
    assert!(topology.update(Some(overview), Instant::now()));
    topology
}

fn words(line: &str) -> Vec<Vec<u8>> {
    line.split(' ').map(Vec::from).collect()
}

/// The replies so far, without the lengths of strings.
fn heard(session: &mut Session) -> String {
    let text = String::from_utf8(std::mem::take(session.reply.bytes_mut())).unwrap();
    text.lines().filter(|line| !line.starts_with('$')).collect::<Vec<_>>().join(" ")
}

fn run(session: &mut Session, line: &str) -> String {
    let request = words(line);
    let is_valid = session.need(&request) == Need::Login { user: "default".into(), password: "right".into() };
    session.run(&request, is_valid);
    heard(session)
}

#[test]
fn discovery_answers_in_both_protocols() {
    let settings = settings(false);
    let session = &mut Session::new(7, &settings, topology(1, &[2, 3], &[2]));
    assert_eq!(run(session, "SENTINEL get-master-addr-by-name db"), "*2 127.0.0.1 6380");
    assert_eq!(run(session, "SENTINEL get-master-addr-by-name other"), "*-1");
    assert_eq!(run(session, "SENTINEL replicas other"), "-ERR No such master with that name");
    assert_eq!(run(session, "ROLE"), "*2 sentinel *1 db");
    assert!(
        run(session, "SENTINEL MASTERS").starts_with("*1 *20 name db ip 127.0.0.1 port 6380 runid run1 flags master")
    );
    let replicas = run(session, "SENTINEL SLAVES db");
    assert!(replicas.contains("port 6379 runid run2 flags slave") && replicas.contains("run3 flags s_down,slave"));
    let others = run(session, "SENTINEL SENTINELS db");
    assert!(others.starts_with("*2 *10 name run2 ip 127.0.0.2 port 26379") && !others.contains("run1"));

    assert!(run(session, "HELLO 3").ends_with("proto :3 id :7 mode sentinel modules *0"));
    assert!(run(session, "SENTINEL MASTER db").starts_with("%10 name db"));
    assert_eq!(run(session, "SENTINEL get-master-addr-by-name other"), "_");
}

#[test]
fn only_a_replica_that_is_out_of_sync_has_a_down_time() {
    let replicas = topology(1, &[2, 3], &[2]).replicas();
    let has_down_time = |index: usize| replicas[index].iter().any(|(name, _)| *name == "s-down-time");
    assert!(!has_down_time(0) && has_down_time(1));
}

#[test]
fn a_lost_primary_is_waited_for_once_and_then_flagged() {
    let (mut topology, start) = (topology(1, &[2], &[2]), Instant::now());
    assert_eq!(topology.hold_until(), None);
    assert!(topology.update(None, start));
    let deadline = topology.hold_until().unwrap();
    assert!(!topology.update(None, start + Duration::from_secs(5)));
    assert_eq!(topology.hold_until(), Some(deadline));

    let settings = settings(false);
    let session = &mut Session::new(1, &settings, topology);
    assert!(run(session, "SENTINEL MASTER db").contains("flags s_down,o_down,master"));
    assert!(run(session, "INFO sentinel").contains("name=db,status=odown,address=127.0.0.1:6380"));

    let session = &mut Session::new(1, &settings, Topology::unknown(start));
    assert_eq!(run(session, "SENTINEL MASTERS"), "*0");
    assert_eq!(run(session, "SENTINEL get-master-addr-by-name db"), "*-1");
}

#[test]
fn subscribers_hear_of_each_change_once() {
    let settings = settings(false);
    let session = &mut Session::new(1, &settings, topology(1, &[2, 3], &[2, 3]));
    assert_eq!(run(session, "SUBSCRIBE +switch-master"), "*3 subscribe +switch-master :1");
    assert_eq!(run(session, "PSUBSCRIBE ?sdown"), "*3 psubscribe ?sdown :2");
    assert_eq!(run(session, "PING"), "*2 pong ");
    assert!(run(session, "ROLE").starts_with("-ERR Can't execute 'role'"));

    let mut change = |topology: Topology| {
        session.observe(&topology);
        heard(session)
    };
    let replica = |id: u8| format!("slave 127.0.0.{id}:6379 127.0.0.{id} 6379 @ db 127.0.0.2 6380");
    assert_eq!(change(topology(2, &[1, 3], &[3])), "*3 message +switch-master db 127.0.0.1 6380 127.0.0.2 6380");
    assert_eq!(change(topology(2, &[1, 3], &[3])), "");
    assert_eq!(change(topology(2, &[1, 3], &[1, 3])), format!("*4 pmessage ?sdown -sdown {}", replica(1)));
    assert_eq!(change(topology(2, &[1], &[1])), format!("*4 pmessage ?sdown +sdown {}", replica(3)));

    assert_eq!(run(session, "UNSUBSCRIBE"), "*3 unsubscribe +switch-master :1");
    session.observe(&topology(1, &[2], &[]));
    assert_eq!(heard(session), "");
}

#[test]
fn a_login_is_always_checked_and_needed_only_on_request() {
    let (open, guarded) = (settings(false), settings(true));
    let session = &mut Session::new(1, &open, topology(1, &[], &[]));
    assert!(run(session, "AUTH wrong").starts_with("-WRONGPASS"));
    assert_eq!(run(session, "PING"), "+PONG");

    for login in ["AUTH right", "AUTH default right", "HELLO 3 SETNAME app AUTH default right"] {
        let session = &mut Session::new(1, &guarded, topology(1, &[], &[]));
        for refused in ["AUTH wrong", "AUTH other right", "HELLO 3 AUTH default wrong"] {
            assert!(run(session, refused).starts_with("-WRONGPASS"), "{refused}");
        }
        for early in ["HELLO 3", "SENTINEL MASTERS", "SUBSCRIBE +switch-master", "INFO", "ROLE"] {
            assert!(run(session, early).starts_with("-NOAUTH"), "{early}");
        }
        assert!(!run(session, login).starts_with('-'), "{login}");
        assert_eq!(run(session, "PING"), "+PONG");
    }
}

#[test]
fn what_a_connection_keeps_is_bounded() {
    let settings = settings(false);
    let session = &mut Session::new(1, &settings, topology(1, &[], &[]));
    assert!(run(session, &format!("CLIENT SETNAME {}", "x".repeat(257))).contains("at most 256 bytes"));
    assert!(run(session, &format!("PSUBSCRIBE {}", "*".repeat(257))).contains("at most 256 bytes"));
    for index in 1..=64 {
        assert_eq!(run(session, &format!("SUBSCRIBE c{index}")), format!("*3 subscribe c{index} :{index}"));
    }
    assert_eq!(run(session, "SUBSCRIBE c1"), "*3 subscribe c1 :64");
    assert!(run(session, "PSUBSCRIBE *").contains("at most 64 subscriptions"));
}
