//! Particular faults on a store of three with default settings. Simulated time makes their duration exact.

use std::time::Duration;

use super::faults::Weather;
use super::node::Node;
use super::world::{Party, World, ms};
use crate::failover::{Coordinator, Durability, Inputs, MemberState, Policy, Request, Storage, Time};

const SEEDS: u64 = 10;

/// Odd seeds give Quorum.
fn unborn_store(seed: u64, storage: bool) -> World {
    let mut world = World::new(seed);
    let durability = if seed.is_multiple_of(2) { Durability::Async } else { Durability::Quorum };
    world.weather = Weather::still();
    (world.cluster.size, world.cluster.has_storage) = (3, storage);
    world.cluster.policy = Policy { durability, min_replicas: 1, max_lag_ms: 10_000, timeout_ms: 1000 };
    world.operators = (0..2).map(|index| world.new_operator(index)).collect();
    world
}

/// Gives each test a healthy store and the node of its primary, in both modes.
fn each_store(test: impl Fn(&mut World, usize)) {
    each_store_with(false, test);
}

fn each_store_with(storage: bool, test: impl Fn(&mut World, usize)) {
    for seed in 0..SEEDS {
        let mut world = unborn_store(seed, storage);
        world.recover().unwrap();
        world.run_for(ms(2000)).unwrap();
        let leads =
            |index: &usize| world.nodes[*index].process.as_ref().is_some_and(|process| process.lead().is_some());
        let primary = (0..world.nodes.len()).find(leads).unwrap();
        test(&mut world, primary);
    }
}

#[track_caller]
fn assert_fails_over_within(world: &mut World, limit: Duration) {
    let epoch = world.checks.last_acknowledged_in;
    world.run_for(limit).unwrap();
    assert!(world.checks.last_acknowledged_in > epoch, "no later primary has acknowledged a write");
}

fn isolate(world: &mut World, party: Party) {
    for other in (0..3).map(Party::Node).chain([Party::Operator(0), Party::Operator(1), Party::Api]) {
        world.cuts.extend([(party, other), (other, party)]);
    }
}

#[test]
fn a_crash_costs_little_more_than_the_lease() {
    each_store(|world, primary| {
        world.kill(primary, true);
        world.nodes[primary].starts_at = world.now + ms(10_000);
        assert_fails_over_within(world, ms(850));
    });
}

#[test]
fn silence_costs_little_more_than_the_timeout() {
    each_store(|world, primary| {
        isolate(world, Party::Node(primary));
        assert_fails_over_within(world, ms(1600));
    });
}

#[test]
fn the_standby_operator_steps_in_when_the_leader_is_lost_with_the_primary() {
    each_store(|world, primary| {
        isolate(world, Party::Node(primary));
        isolate(world, Party::Operator(world.cluster.leader));
        assert_fails_over_within(world, ms(2000));
    });
}

#[test]
fn a_healthy_store_writes_no_record() {
    each_store(|world, _| {
        let record = world.record.clone();
        world.run_for(ms(40_000)).unwrap();
        assert_eq!(world.record, record);
    });
}

#[test]
fn a_voter_that_stays_silent_is_dropped_in_the_end() {
    each_store(|world, primary| {
        let voters = |world: &World| world.record.as_ref().unwrap().rule().unwrap().voters.len();
        isolate(world, Party::Node((primary + 1) % 3));
        world.run_for(ms(25_000)).unwrap();
        assert_eq!(voters(world), 3);
        world.run_for(ms(10_000)).unwrap();
        assert_eq!(voters(world), 2);
    });
}

#[test]
fn a_primary_whose_data_thread_is_stuck_is_replaced_after_a_minute() {
    each_store(|world, primary| {
        let epoch = world.checks.last_acknowledged_in;
        world.nodes[primary].process.as_mut().unwrap().thread.busy_until = world.now + ms(200_000);
        world.run_for(ms(55_000)).unwrap();
        assert_eq!(world.record.as_ref().unwrap().epoch, epoch);
        assert_fails_over_within(world, ms(12_000));
    });
}

#[test]
fn a_record_that_is_rolled_back_or_erased_is_made_anew() {
    for erased in [false, true] {
        each_store(|world, _| {
            let backup = world.record.clone().filter(|_| !erased);
            world.cluster.switchover = Some(Request { id: "once".into(), to: None });
            assert_fails_over_within(world, ms(1000));

            world.record = backup;
            world.operators = (0..2).map(|index| world.new_operator(index)).collect();
            assert_fails_over_within(world, ms(1000));
            world.recover().unwrap();
        });
    }
}

#[test]
fn after_a_long_hibernation_the_last_primary_is_awaited() {
    each_store_with(true, |world, primary| {
        let (epoch, ordinal) = (world.checks.last_acknowledged_in, world.nodes[primary].ordinal);
        world.cluster.hibernate = true;
        world.run_for(ms(60_000)).unwrap();
        world.cluster.hibernate = false;
        world.run_for(ms(250)).unwrap();
        let slow = world.nodes.iter().position(|node| node.listed && node.ordinal == ordinal).unwrap();
        world.nodes[slow].starts_at = world.now + ms(60_000);
        world.run_for(ms(50_000)).unwrap();
        // In Quorum the two others hold every acknowledged write.
        let is_quorum = world.cluster.policy.durability == Durability::Quorum;
        assert_eq!(world.checks.last_acknowledged_in > epoch, is_quorum);
        world.recover().unwrap();
    });
}

#[test]
fn a_replica_that_is_to_restart_votes_again_if_writes_need_it() {
    each_store(|world, primary| {
        let (retiring, lost) = ((primary + 1) % 3, (primary + 2) % 3);
        world.nodes[retiring].retiring = true;
        isolate(world, Party::Node(lost));
        world.run_for(ms(5000)).unwrap();
        let written = |world: &World| world.nodes[primary].process.as_ref().unwrap().thread.data.log.len();
        let before = written(world);
        world.run_for(ms(5000)).unwrap();
        assert!(written(world) > before);
    });
}

#[test]
fn a_primary_that_hangs_is_never_shown_beside_its_successor() {
    each_store(|world, primary| {
        isolate(world, Party::Node(primary));
        for _ in 0..300 {
            world.run_for(ms(10)).unwrap();
            let members = world.operators[0].view(world.now).unwrap().members;
            assert!(members.iter().filter(|member| member.state == MemberState::Primary).count() <= 1);
        }
    });
}

#[test]
fn writes_that_are_refused_while_reads_succeed_are_tried_ever_less_often() {
    each_store(|world, _| {
        let refusals: [fn(&mut Coordinator, Time); 2] =
            [Coordinator::on_storage_error, |coordinator, now| drop(coordinator.on_swapped(now, false))];
        for refuse in refusals {
            let mut coordinator = Coordinator::new(Inputs { hibernate: true, standby: false, ..world.inputs(0) });
            let mut swaps = 0;
            for now in (0..10_000).step_by(10).map(ms) {
                match coordinator.poll(now) {
                    Some(Storage::Load) => coordinator.on_loaded(now, world.record.clone()),
                    Some(Storage::Swap { .. }) => {
                        swaps += 1;
                        refuse(&mut coordinator, now);
                    }
                    None => {}
                }
            }
            assert!((10..20).contains(&swaps), "{swaps}");
        }
    });
}

#[test]
fn a_first_primary_that_is_deposed_as_it_takes_office_does_not_block_the_store() {
    for seed in 0..SEEDS {
        let mut world = unborn_store(seed, false);
        let has_heard = |node: &Node| node.process.as_ref().is_some_and(|it| it.member.peers().next().is_some());
        while !world.nodes.first().is_some_and(has_heard) {
            world.run_for(Duration::from_micros(100)).unwrap();
        }
        world.nodes[0].process.as_mut().unwrap().thread.busy_until = world.now + ms(6000);
        world.run_for(ms(100)).unwrap();
        isolate(&mut world, Party::Node(0));
        world.run_for(ms(3000)).unwrap();
        assert_eq!(world.record.as_ref().unwrap().epoch, 2);
        world.heal();
        world.recover().unwrap();
    }
}
