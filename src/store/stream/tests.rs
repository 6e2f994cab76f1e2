use std::collections::BTreeMap;

use proptest::prelude::*;

use super::id_map::IdMap;
use super::*;

const SMALL_BLOCKS: BlockLimits = BlockLimits { entries: 4, bytes: 0 };

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn id(number: u64) -> StreamId {
    StreamId { ms: number / 3, seq: number % 3 }
}

fn numbered(count: u64) -> Stream {
    let mut stream = Stream::default();
    (1..=count).for_each(|number| stream.append(id(number), &["name", "value"], SMALL_BLOCKS));
    stream
}

fn flatten(entry: Entry<'_>) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

fn contents(stream: &Stream) -> Model {
    stream.range(StreamId::MIN, StreamId::MAX).map(flatten).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn entries_behave_like_an_ordered_map(steps in prop::collection::vec((0..9u8, 0..120u64, 0..120u64), 0..120)) {
        let (mut stream, mut model, mut next) = (Stream::default(), Model::new(), 0);
        for (action, a, b) in steps {
            let (snapshot, expected) = (stream.clone(), model.clone());
            let exact = |threshold| Trim { threshold, approximate: false, limit: usize::MAX };
            match action {
                0 => prop_assert_eq!(stream.delete(id(a)), model.remove(&id(a)).is_some()),
                1 => {
                    stream.trim(exact(Threshold::MinId(id(a / 2))));
                    model = model.split_off(&id(a / 2));
                }
                2 => {
                    stream.trim(exact(Threshold::MaxLen(a as usize)));
                    while model.len() > a as usize {
                        model.pop_first();
                    }
                }
                _ => {
                    next += 1 + a % 2;
                    let pairs = (0..=a % 2).flat_map(|n| [vec![(n + b % 2) as u8], vec![7; 2 * b as usize]]);
                    let fields: Vec<_> = pairs.collect();
                    stream.append(id(next), &fields, SMALL_BLOCKS);
                    model.insert(id(next), fields);
                }
            }
            prop_assert_eq!(contents(&snapshot), expected);
            prop_assert_eq!(stream.len(), model.len());
            let backwards: Vec<_> = stream.range(id(a), id(b)).rev().map(|entry| entry.id).collect();
            let wanted: Vec<_> = model.keys().rev().copied().filter(|key| (id(a)..=id(b)).contains(key)).collect();
            prop_assert_eq!(backwards, wanted);
            prop_assert_eq!(stream.get(id(a)).map(|entry| flatten(entry).1), model.get(&id(a)).cloned());
        }
    }
}

#[test]
fn id_map_behaves_like_an_ordered_map() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut map, mut model) = (IdMap::default(), BTreeMap::new());
    for step in 0..20_000u64 {
        let key = id(if step < 1_000 { step * 2 } else { random.u64(..2_500) });
        if step < 1_000 || random.u64(..15_000) > step {
            assert_eq!(map.insert(key, step), model.insert(key, step));
        } else {
            assert_eq!(map.remove(key), model.remove(&key));
        }
        let from = id(random.u64(..2_600));
        assert!(map.iter_from(from).take(3).eq(model.range(from..).take(3).map(|(key, value)| (*key, value))));
        assert_eq!((map.len(), map.last_id()), (model.len(), model.keys().next_back().copied()));
    }
}

#[test]
fn approximate_trim_removes_whole_blocks_within_its_limit() {
    let trim = |limit| Trim { threshold: Threshold::MaxLen(5), approximate: true, limit };
    assert_eq!(numbered(20).trim(trim(usize::MAX)), 12);
    assert_eq!(numbered(20).trim(trim(9)), 8);
}

#[test]
fn an_entry_has_one_owner() {
    let mut group = Group::new(StreamId::MIN, None);
    for consumer in [b"a", b"b"] {
        group.touch_consumer(consumer, 0);
        group.assign(id(1), consumer, Delivery { at_ms: 0, count: 1 });
    }
    assert_eq!(group.consumers().map(Consumer::pending_len).collect::<Vec<_>>(), [0, 1]);
    assert_eq!(group.remove_consumer(b"b"), Some(1));
    assert_eq!(group.pending_len(), 0);
}

#[test]
fn lag_is_unknown_across_a_deleted_entry() {
    let mut stream = numbered(5);
    let group = Group::new(id(2), Some(2));
    assert_eq!(stream.lag(&group), Some(3));
    stream.delete(id(4));
    assert_eq!(stream.lag(&group), None);
}
