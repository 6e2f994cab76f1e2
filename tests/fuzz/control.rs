//! Control messages, and what a member and a coordinator make of them.
//!
//! An input is lines of JSON. The first byte of each says what it is, or which process gets it.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Check, also_with_extreme_numbers, with_extreme_numbers};
use crate::failover::launch::pod_address;
use crate::failover::{
    Address, Coordinator, Durability, Duty, Effect, Inputs, Lineage, Member, Pod, Policy, Process, Progress, Record,
    Request, Storage, Time,
};

pub const CHECKS: &[Check] =
    &[Check { run: member, seeds: to_a_member }, Check { run: coordinator, seeds: to_a_coordinator }];

const POLICY: Policy = Policy { durability: Durability::Quorum, min_replicas: 1, max_lag_ms: 9000, timeout_ms: 1000 };
const SERVING: &str = r#"{"state":"Serving","primary":0,"start":0,"handover":null}"#;
const HANDING_OVER: &str = r#"{"state":"Serving","primary":0,"start":0,"handover":{"heirs":[1]}}"#;
const FOLLOWING: &str = r#"{"state":"Serving","primary":1,"start":5,"handover":null}"#;
const ELECTING: &str =
    r#"{"state":"Electing","cause":"Unheard","former":0,"formerStopped":false,"favourite":1,"forced":false}"#;

fn process(number: u8) -> Process {
    let name = number.to_string();
    Process { name: name.clone(), pod_uid: name.clone(), volume: None, run_id: name, sentinel_port: None }
}

fn address(number: u8) -> Address {
    pod_address(Ipv4Addr::new(127, 0, 0, number).into())
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap()
}

fn record(phase: &str) -> String {
    let seat = |id| {
        let (process, address) = (json(&process(id)), json(&address(id)));
        format!(r#"{{"id":{id},"process":{process},"address":{address},"ended":false,"dismissed":false}}"#)
    };
    let (seats, policy) = ([0, 1, 2].map(seat).join(","), json(&POLICY));
    let rules = format!(r#"[{{"voters":[0,1,2],"policy":{policy}}}]"#);
    format!(r#"{{"format":1,"revision":1,"epoch":1,"phase":{phase},"seats":[{seats}],"rules":{rules}}}"#)
}

/// What a process accepts, it can pass on unchanged.
fn read<T: Serialize + DeserializeOwned>(text: &[u8]) -> Option<T> {
    let message: T = serde_json::from_slice(text).ok()?;
    assert_eq!(json(&serde_json::from_str::<T>(&json(&message)).unwrap()), json(&message));
    Some(message)
}

fn to_a_member() -> Vec<Vec<u8>> {
    let promise = r#""promise":{"sent":{"secs":1,"nanos":0},"lease":{"secs":1,"nanos":0}}"#;
    let ask = |phase| format!("Q{{\"store\":\"s\",\"record\":{},\"wait\":true}}", record(phase));
    let vouch = format!(r#"V{{"from":"1","epoch":1,"revision":1,{promise},"synced":true,"record":null}}"#);
    let beat = format!(r#"H{{"store":"s","to":"0","epoch":1,"revision":1,{promise},"offset":5,"synced":[0]}}"#);
    let label = r#"L{"eras":[{"store":"s","history":"","epoch":1,"start":0,"before":0}]}"#;
    let seeds = [(SERVING, &vouch), (HANDING_OVER, &vouch), (FOLLOWING, &beat), (ELECTING, &beat)];
    also_with_extreme_numbers(&seeds.map(|(phase, then)| format!("{label}\n{}\n{then}\nW\nT", ask(phase))))
}

/// `L` restarts the member with a stored label, `W` waits and `T` tells it to stop. Its data thread obeys at once.
fn member(input: &[u8]) -> bool {
    let (mut now, mut progress) = (Time::ZERO, Progress::default());
    let start = |now, lineage| Member::new(now, "s".into(), process(0), lineage, true, Progress::default());
    let mut member = start(now, Lineage::default());
    with_extreme_numbers(input).split(|&byte| byte == b'\n').all(|line| {
        let before = member.report(now).revision;
        let understood = match line {
            [b'Q', text @ ..] => read(text).is_some_and(|question| member.on_question(now, question)),
            [b'H', text @ ..] => read(text).map(|heartbeat| json(&member.on_heartbeat(now, heartbeat))).is_some(),
            [b'V', text @ ..] => read(text).map(|vouch| member.on_vouch(now, vouch)).is_some(),
            [b'L', text @ ..] => return read(text).map(|lineage| member = start(now, lineage)).is_some(),
            [b'T', ..] => {
                member.on_terminate(now);
                true
            }
            [b'W', rest @ ..] => {
                now += Duration::from_secs(rest.first().map_or(1, |&seconds| seconds.into()));
                true
            }
            _ => false,
        };
        for _ in 0..4 {
            now += Duration::from_millis(150);
            for effect in member.poll(now) {
                let Effect::Errand(errand) = effect else { continue };
                progress.link_up = errand.duty != Duty::Idle;
                if let Duty::Lead(lead) = errand.duty {
                    progress.acknowledged = lead.replicas.into_iter().map(|replica| (replica, 0)).collect();
                    progress.history = lead.history;
                }
                member.on_progress(now, progress.clone());
            }
            assert!(member.next_poll(now) >= now);
        }
        let _ = (member.overview(now), member.upstream(now), member.takes_clients());
        assert!(member.report(now).revision >= before);
        understood
    })
}

fn to_a_coordinator() -> Vec<Vec<u8>> {
    let report = |number: u8, standing: &str, deaf: bool| {
        let peer = |seat| format!(r#"{{"seat":{seat},"contact":"Heard","synced":true,"level":true}}"#);
        let lead =
            format!(r#"{{"leased":true,"enoughReplicas":true,"confirmed":true,"peers":[{},{}]}}"#, peer(1), peer(2));
        let lead = if standing == "Leading" { &lead } else { "null" };
        let position = r#""position":{"ours":true,"epoch":1,"imported":false,"offset":7}"#;
        let flags = r#""intact":true,"served":true,"synced":true,"ready":true,"bound":false,"diskFailing":false"#;
        let state = format!(r#""revision":1,"epoch":1,"standing":"{standing}",{position},{flags},"deaf":{deaf}"#);
        format!("{number}{{\"process\":{},{state},\"leaving\":false,\"lead\":{lead}}}\n", json(&process(number)))
    };
    let fenced = [0, 1, 2].map(|number| report(number, "Fenced", false)).concat();
    let following = |deaf| [1, 2].map(|number| report(number, "Following", deaf)).concat();
    let serving = report(0, "Leading", false) + &following(false);
    let seeds = [
        format!("{fenced}W"),
        format!("R{}\n{fenced}W", record(ELECTING)),
        format!("R{}\n{serving}I\x01", record(SERVING)),
        format!("R{}\n{serving}W", record(HANDING_OVER)),
        format!("R{}\n{}0\nI\x02", record(SERVING), following(true)),
    ];
    also_with_extreme_numbers(&seeds)
}

fn inputs(wishes: u8) -> Inputs {
    let has = |bit: u8| wishes >> bit & 1 != 0;
    let pod = |number: u8| {
        let (name, address) = (number.to_string(), Some(address(number)));
        Pod { name: name.clone(), uid: name, address, retiring: has(3) && number == 0, shunned: has(4) && number == 0 }
    };
    Inputs {
        size: if has(5) { 2 } else { 3 },
        policy: if has(6) { Policy { durability: Durability::Async, ..POLICY } } else { POLICY },
        source: None,
        pods: (0..3).map(pod).collect(),
        ended_pods: has(7).then(|| "0".into()).into_iter().collect(),
        unmounted_volumes: Vec::new(),
        hibernate: has(2),
        switchover: has(0).then(|| Request { id: "a".into(), to: None }),
        force: has(1).then(|| Request { id: "b".into(), to: None }),
        standby: false,
    }
}

/// `R` starts a coordinator over a stored record, `I` changes what is wanted and `W` waits. A digit brings that
/// member's report, which stands until its next; alone, it breaks the link.
fn coordinator(input: &[u8]) -> bool {
    let (mut now, mut stored, mut reports) = (Time::ZERO, None::<Record>, [None, None, None]);
    let mut coordinator = Coordinator::new(inputs(0));
    with_extreme_numbers(input).split(|&byte| byte == b'\n').all(|line| {
        match line {
            [b'R', text @ ..] if let Some(record) = read(text) => {
                (stored, coordinator) = (Some(record), Coordinator::new(inputs(0)));
            }
            &[digit @ b'0'..=b'2'] => {
                reports[usize::from(digit - b'0')] = None;
                coordinator.on_link_down(address(digit - b'0'));
            }
            [digit @ b'0'..=b'2', text @ ..] if let Some(report) = read(text) => {
                reports[usize::from(digit - b'0')] = Some(report);
            }
            &[b'I', wishes] => coordinator.set_inputs(inputs(wishes)),
            [b'W', rest @ ..] => now += Duration::from_secs(rest.first().map_or(1, |&seconds| seconds.into())),
            _ => return false,
        }
        for _ in 0..3 {
            now += Duration::from_millis(150);
            for (report, number) in reports.iter().zip(0..).filter_map(|(it, number)| Some((it.clone()?, number))) {
                coordinator.on_report(address(number), coordinator.round(), report);
            }
            match coordinator.poll(now) {
                Some(Storage::Load) => coordinator.on_loaded(now, stored.clone()),
                Some(Storage::Swap { expected, next }) => {
                    assert!(
                        expected == stored.as_ref().map(|record| record.revision) && Some(next.revision) > expected
                    );
                    stored = Some(*next);
                    coordinator.on_swapped(now, true);
                }
                None => {}
            }
            coordinator.view(now);
        }
        true
    })
}
