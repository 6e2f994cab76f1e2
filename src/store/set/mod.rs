//! Sets. A record is a member.
//!
//! Applications come to rely on the order in which Redis lists a small set, so it is kept: ascending while every
//! member is an integer, and by insertion from the first that is not. That member also sets the block's mark.

use std::cmp::Ordering;

use super::Collection;
use super::packed::{Block, Keyed, Layout, Record};

const FLAT_MAX_INTEGERS: usize = 512;
const FLAT_MAX: usize = 128;

#[derive(Clone, Default)]
pub struct Set(Keyed<Member>);

#[derive(Clone)]
struct Member;

impl Layout for Member {
    const INLINE_MAX: u8 = 128;

    fn key(record: &[u8]) -> &[u8] {
        record
    }
}

impl Set {
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.integers() {
            Some(block) => is_integer(member) && search(block, member).is_ok(),
            None => self.0.find(member).1.is_some(),
        }
    }

    pub fn prefetch(&self, member: &[u8]) {
        self.0.prefetch(member);
    }

    /// Returns whether `member` is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        if let Keyed::Flat(block) = &mut self.0
            && !block.is_marked()
            && is_integer(member)
        {
            let Err(index) = search(block, member) else { return false };
            block.insert(index, Record::whole(member, u8::MAX));
            self.0.outgrow(FLAT_MAX_INTEGERS);
            return true;
        }
        let (place, None) = self.0.find(member) else { return false };
        self.0.put(place, [member, &[], &[]]);
        if let Keyed::Flat(block) = &mut self.0 {
            block.mark();
        }
        self.0.outgrow(FLAT_MAX);
        true
    }

    /// Returns whether `member` was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        if let Keyed::Flat(block) = &mut self.0
            && !block.is_marked()
        {
            return is_integer(member) && search(block, member).map(|index| block.remove(index)).is_ok();
        }
        let (place, Some(_)) = self.0.find(member) else { return false };
        self.0.remove(place);
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter()
    }

    /// Visits about `count` members from `cursor` on. Returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(&'a [u8])) -> u64 {
        self.0.scan(cursor, count, visit)
    }

    /// Any member, each with the same probability.
    pub fn random(&self) -> Option<&[u8]> {
        self.0.random()
    }

    fn integers(&self) -> Option<&Block> {
        match &self.0 {
            Keyed::Flat(block) if !block.is_marked() => Some(block),
            _ => None,
        }
    }
}

/// Whether `text` is the one way to write some `i64`.
fn is_integer(text: &[u8]) -> bool {
    matches!(text, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..])
        && str::from_utf8(text).is_ok_and(|text| text.parse::<i64>().is_ok())
}

fn compare_integers(left: &[u8], right: &[u8]) -> Ordering {
    let by_magnitude = left.len().cmp(&right.len()).then_with(|| left.cmp(right));
    match (left.starts_with(b"-"), right.starts_with(b"-")) {
        (false, false) => by_magnitude,
        (true, true) => by_magnitude.reverse(),
        (left_is_negative, right_is_negative) => right_is_negative.cmp(&left_is_negative),
    }
}

/// Where `integer` is, or where it belongs.
fn search(integers: &Block, integer: &[u8]) -> Result<usize, usize> {
    let index = integers.partition_point(|other| compare_integers(other, integer).is_lt());
    if index < integers.len() && integers.get(index) == integer { Ok(index) } else { Err(index) }
}

impl<'a> FromIterator<&'a [u8]> for Set {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(members: I) -> Self {
        let mut set = Set::default();
        members.into_iter().for_each(|member| _ = set.insert(member));
        set
    }
}

impl Collection for Set {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn packed(&self) -> Option<&[u8]> {
        self.0.packed()
    }

    fn from_packed(packed: &[u8]) -> Self {
        Set(Keyed::Flat(Block::from_packed(packed)))
    }

    fn memory(&self) -> usize {
        self.0.memory()
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            _ if self.integers().is_some() => "intset",
            Keyed::Flat(_) => "listpack",
            Keyed::Table(_) => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::store::packed::testing::{config, repack, text};
    use proptest::prelude::*;

    fn listed(members: &str) -> String {
        let set: Set = members.split(' ').map(str::as_bytes).collect();
        String::from_utf8(set.iter().collect::<Vec<_>>().join(&b' ')).unwrap()
    }

    #[test]
    fn integers_ascend_until_another_kind_of_member_arrives() {
        assert_eq!(listed("10 -3 9 0 -20 9 -9223372036854775808"), "-9223372036854775808 -20 -3 0 9 10");
        for other in ["a", "01", "-0", "+1", "9223372036854775808"] {
            assert_eq!(listed(&format!("3 2 {other} 1")), format!("2 3 {other} 1"));
        }
    }

    proptest! {
        #![proptest_config(config(16))]

        #[test]
        fn behaves_like_a_set_and_leaves_clones_alone(seed: u64, variety in 5..1500usize, integers: bool) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (Set::default(), BTreeSet::new());
            for insert_percent in [90, 5, 60] {
                let (clone, then) = (set.clone(), model.clone());
                for _ in 0..1500 {
                    let integer = (rng.usize(..variety) as i64 - 200).to_string().into_bytes();
                    let member = if integers { integer } else { text(&mut rng, variety) };
                    assert_eq!(set.contains(&member), model.contains(&member));
                    if rng.u8(..100) < insert_percent {
                        assert_eq!(set.insert(&member), model.insert(member));
                    } else {
                        assert_eq!(set.remove(&member), model.remove(&member));
                    }
                    assert_eq!(set.len(), model.len());
                    repack(&mut set);
                }
                assert_eq!(set.iter().map(<[u8]>::to_vec).collect::<BTreeSet<_>>(), model);
                assert_eq!(clone.iter().map(<[u8]>::to_vec).collect::<BTreeSet<_>>(), then);
            }
        }
    }
}
