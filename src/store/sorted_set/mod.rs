//! Sorted sets: a tree in (score, member) order, and for a large set a table that finds a member's score.
//!
//! The tree and the table hold the same records. A short one is stored in both, which takes less room than pointers
//! to it would and saves following them; a long one is allocated once and shared.

use std::ops::Range;

use super::Collection;
pub use super::packed::Scored;
use super::packed::{Layout, Table, Tree};

#[derive(Clone, Default)]
pub struct SortedSet {
    order: Tree,
    /// Present from the first time that `order` outgrows one block.
    members: Option<Box<Table<ByMember>>>,
}

#[derive(Clone)]
struct ByMember;

impl Layout for ByMember {
    const INLINE_MAX: u8 = 56;

    fn key(record: &[u8]) -> &[u8] {
        Scored::decode(record).member
    }
}

impl SortedSet {
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.members {
            Some(members) => members.find(member).1.map(Scored::decode),
            None => self.iter().find(|pair| pair.member.last() == member.last() && pair.member == member),
        }
        .map(|pair| pair.score)
    }

    /// Sets a member's score, which must not be NaN. Returns the score that it had.
    pub fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        self.update(member, |_| Some(score))
    }

    /// Sets a member's score to what `change` makes of the present one, unless that is `None`. Returns the score that
    /// it had.
    pub fn update(&mut self, member: &[u8], change: impl FnOnce(Option<f64>) -> Option<f64>) -> Option<f64> {
        let (place, old) = match self.members.as_ref().map(|members| members.find(member)) {
            Some((place, record)) => (Some(place), record.map(|record| Scored::decode(record).score)),
            None => (None, self.score(member)),
        };
        let Some(score) = change(old).filter(|&score| Some(score) != old) else { return old };
        debug_assert!(!score.is_nan());
        // It would have no place in the order, and no snapshot with it would load.
        let score = if score.is_nan() { 0.0 } else { score };
        if let Some(score) = old {
            self.order.remove(Scored { score, member });
        }
        let pair = Scored { score, member };
        if let (Some(members), Some(place)) = (&mut self.members, place) {
            pair.encode(ByMember::INLINE_MAX, |record| {
                members.put(place, record.clone());
                self.order.insert(pair, record);
            });
        } else {
            pair.encode(u8::MAX, |record| self.order.insert(pair, record));
            if self.order.len() > Tree::FLAT_MAX {
                let mut large = Self { order: Tree::default(), members: Some(Box::default()) };
                self.iter().for_each(|pair| _ = large.insert(pair.member, pair.score));
                *self = large;
            }
        }
        old
    }

    /// Returns the score that the member had.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let score = match &mut self.members {
            Some(members) => {
                let (place, record) = members.find(member);
                let score = Scored::decode(record?).score;
                members.remove(place);
                score
            }
            None => self.score(member)?,
        };
        self.order.remove(Scored { score, member });
        Some(score)
    }

    /// Removes the members with these ranks, which must exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let len = self.len();
        if ranks.len() > len / 2 {
            *self = self.range(0..ranks.start).chain(self.range(ranks.end..len)).collect();
            return;
        }
        let mut member = Vec::new();
        for rank in ranks.rev() {
            self.order.get(rank).member.clone_into(&mut member);
            self.remove(&member);
        }
    }

    /// A member's rank from the lowest, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let pair = Scored { score: self.score(member)?, member };
        Some((self.partition_point(|other| other < pair), pair.score))
    }

    /// The number of leading members for which `before` holds, given that it holds for no later one.
    pub fn partition_point(&self, before: impl Fn(Scored) -> bool) -> usize {
        self.order.partition_point(before)
    }

    /// Every member, from the lowest.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.range(0..self.len())
    }

    /// The members with these ranks, which must exist.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.order.range(ranks)
    }

    /// Visits about `count` members from `cursor` on. Returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        match &self.members {
            Some(members) => members.scan(cursor, count, |record| visit(Scored::decode(record))),
            None => {
                self.iter().for_each(visit);
                0
            }
        }
    }

    /// Any member, each with the same probability.
    pub fn random(&self) -> Option<Scored<'_>> {
        (self.len() > 0).then(|| self.order.get(fastrand::usize(..self.len())))
    }
}

impl<'a> FromIterator<Scored<'a>> for SortedSet {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(pairs: I) -> Self {
        let mut set = SortedSet::default();
        pairs.into_iter().for_each(|pair| _ = set.insert(pair.member, pair.score));
        set
    }
}

impl Collection for SortedSet {
    fn len(&self) -> usize {
        self.order.len()
    }

    fn packed(&self) -> Option<&[u8]> {
        self.order.packed().filter(|_| self.members.is_none())
    }

    fn from_packed(packed: &[u8]) -> Self {
        Self { order: Tree::from_packed(packed), members: None }
    }

    fn memory(&self) -> usize {
        self.order.memory() + self.members.as_ref().map_or(0, |members| members.memory())
    }

    fn encoding(&self) -> &'static str {
        if self.members.is_some() { "skiplist" } else { "listpack" }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::store::packed::testing::{config, repack, text};
    use proptest::prelude::*;

    type Model = BTreeMap<Vec<u8>, f64>;

    fn sorted(model: &Model) -> Vec<Scored<'_>> {
        let mut pairs: Vec<_> = model.iter().map(|(member, &score)| Scored { score, member }).collect();
        pairs.sort_by(|left, right| left.partial_cmp(right).unwrap());
        pairs
    }

    fn assert_same(set: &SortedSet, model: &Model) {
        assert_eq!(set.iter().collect::<Vec<_>>(), sorted(model));
        for (rank, pair) in set.iter().enumerate() {
            assert_eq!(set.rank(pair.member), Some((rank, pair.score)));
        }
    }

    #[test]
    fn a_sixteen_byte_member_of_a_large_set_takes_at_most_sixty_bytes() {
        let (mut set, mut rng) = (SortedSet::default(), fastrand::Rng::with_seed(1));
        (0..20_000).for_each(|_| _ = set.insert(&rng.u128(..).to_le_bytes(), rng.f64()));
        assert!(set.memory() <= 60 * set.len(), "{} bytes each", set.memory() / set.len());
    }

    proptest! {
        #![proptest_config(config(12))]

        #[test]
        fn behaves_like_a_sorted_map_and_leaves_clones_alone(seed: u64, scale in 1..11u32) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (SortedSet::default(), Model::new());
            for insert_percent in [90, 5, 60] {
                let (clone, then) = (set.clone(), model.clone());
                for _ in 0..1200 {
                    let member = text(&mut rng, 2 << scale);
                    let score = [f64::NEG_INFINITY, -0.0, 0.0, 1.0, rng.f64(), f64::INFINITY][rng.usize(..6)];
                    if rng.u8(..100) < insert_percent {
                        assert_eq!(set.insert(&member, score), model.insert(member, score));
                    } else {
                        assert_eq!(set.remove(&member), model.remove(&member));
                    }
                    repack(&mut set);
                }
                assert_same(&set, &model);
                let start = rng.usize(..=model.len() / 4);
                let ranks = start..rng.usize(start..=model.len());
                let doomed: Vec<_> = sorted(&model)[ranks.clone()].iter().map(|pair| pair.member.to_vec()).collect();
                model.retain(|member, _| !doomed.contains(member));
                set.remove_range(ranks);
                assert_same(&set, &model);
                assert_same(&clone, &then);
            }
        }
    }
}
