//! (score, member) pairs in order, with ranks: a counted B+tree whose nodes clones share.
//!
//! A leaf is a [`Block`] of records, each a little-endian `f64` followed by the member. A branch keeps, for each
//! child, the number of pairs below it and a *floor*: a pair above everything in the children before it, and not
//! above anything in this one. A branch never consults the floor of its first child.
//!
//! Every node but the root is at least a quarter full, all leaves are equally deep, and no score is NaN.

use std::ops::Range;
use std::sync::Arc;

use super::{Block, Record, Records, estimate_memory};

const LEAF_MAX: usize = 128;
const BRANCH_MAX: usize = 64;
const SCORE_BYTES: usize = size_of::<f64>();

/// Ordered by score, then by member.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Scored<'a> {
    pub score: f64,
    pub member: &'a [u8],
}

impl<'a> Scored<'a> {
    pub fn decode(record: &'a [u8]) -> Self {
        let (score, member) = record.split_first_chunk::<SCORE_BYTES>().expect("a record starts with its score");
        Self { score: f64::from_le_bytes(*score), member }
    }

    /// Hands this pair's record to `store`.
    pub fn encode(self, inline_max: u8, store: impl FnOnce(Record)) {
        store(Record::new([&self.score.to_le_bytes(), self.member, &[]], inline_max));
    }
}

#[derive(Clone, Default)]
pub struct Tree {
    root: Node,
    len: usize,
}

#[derive(Clone)]
enum Node {
    Leaf(Block),
    Branch(Vec<Child>),
}

#[derive(Clone)]
struct Child {
    floor_score: f64,
    floor_member: Arc<[u8]>,
    len: usize,
    node: Arc<Node>,
}

impl Tree {
    /// The most pairs that stay in a single block.
    pub const FLAT_MAX: usize = LEAF_MAX;

    pub fn from_packed(packed: &[u8]) -> Self {
        let leaf = Block::from_packed(packed);
        Self { len: leaf.len(), root: Node::Leaf(leaf) }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        match &self.root {
            Node::Leaf(leaf) => leaf.packed(),
            Node::Branch(_) => None,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of leading pairs for which `before` holds, given that it holds for no later one.
    pub fn partition_point(&self, before: impl Fn(Scored) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return rank + leaf.partition_point(|record| before(Scored::decode(record))),
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| before(child.floor()));
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// Adds `pair`, which must be absent. `record` is its encoding.
    pub fn insert(&mut self, pair: Scored, record: Record) {
        self.root.insert(pair, record);
        self.len += 1;
        if let Some(right) = self.root.split_if_overfull() {
            let left = Child::new(std::mem::take(&mut self.root));
            self.root = Node::Branch(vec![left, right]);
        }
    }

    /// Removes `pair`, which must be present.
    pub fn remove(&mut self, pair: Scored) {
        self.root.remove(pair);
        self.len -= 1;
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = Arc::unwrap_or_clone(children.remove(0).node);
        }
    }

    /// Panics if there is no such rank.
    pub fn get(&self, rank: usize) -> Scored<'_> {
        let (leaf, index) = self.leaf_at(rank);
        Scored::decode(leaf.get(index))
    }

    /// The pairs with these ranks, which must exist.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        Leaves { tree: self, ranks }.flatten().map(Scored::decode)
    }

    /// An estimate of the bytes on the heap.
    pub fn memory(&self) -> usize {
        match &self.root {
            Node::Leaf(leaf) => leaf.memory(),
            Node::Branch(_) => {
                let leaves = self.len / (LEAF_MAX * 2 / 3);
                let per_leaf = size_of::<Child>() + size_of::<Node>() + self.get(0).member.len();
                estimate_memory(self.len, self.len, |rank| self.leaf_at(rank).0) + leaves * per_leaf
            }
        }
    }

    fn leaf_at(&self, mut rank: usize) -> (&Block, usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(children) => {
                    let mut index = 0;
                    while rank >= children[index].len {
                        rank -= children[index].len;
                        index += 1;
                    }
                    node = &children[index].node;
                }
            }
        }
    }
}

impl Default for Node {
    fn default() -> Self {
        Node::Leaf(Block::default())
    }
}

impl Node {
    fn insert(&mut self, pair: Scored, record: Record) {
        match self {
            Node::Leaf(leaf) => leaf.insert(leaf.partition_point(|other| Scored::decode(other) < pair), record),
            Node::Branch(children) => {
                let index = children[1..].partition_point(|child| child.floor() <= pair);
                children[index].len += 1;
                let node = Arc::make_mut(&mut children[index].node);
                node.insert(pair, record);
                if let Some(right) = node.split_if_overfull() {
                    adopt(children, index, right);
                }
            }
        }
    }

    fn remove(&mut self, pair: Scored) {
        match self {
            Node::Leaf(leaf) => leaf.remove(leaf.partition_point(|other| Scored::decode(other) < pair)),
            Node::Branch(children) => {
                let index = children[1..].partition_point(|child| child.floor() <= pair);
                children[index].len -= 1;
                let node = Arc::make_mut(&mut children[index].node);
                node.remove(pair);
                if node.is_underfull() {
                    merge_with_next(children, index.saturating_sub(1));
                }
            }
        }
    }

    fn is_underfull(&self) -> bool {
        match self {
            Node::Leaf(leaf) => leaf.len() < LEAF_MAX / 4,
            Node::Branch(children) => children.len() < BRANCH_MAX / 4,
        }
    }

    /// Gives up the upper half of a node that has grown too wide.
    fn split_if_overfull(&mut self) -> Option<Child> {
        let right = match self {
            Node::Leaf(leaf) if leaf.len() > LEAF_MAX => Node::Leaf(leaf.split_off(leaf.len() / 2)),
            Node::Branch(children) if children.len() > BRANCH_MAX => {
                let right = children.split_off(children.len() / 2);
                children.shrink_to_fit();
                Node::Branch(right)
            }
            _ => return None,
        };
        Some(Child::new(right))
    }
}

/// Places `right`, just split off the child at `index`, after it.
fn adopt(children: &mut Vec<Child>, index: usize, right: Child) {
    children[index].len -= right.len;
    children.insert(index + 1, right);
}

/// Joins the child at `index` with the next, and splits them evenly again if they do not fit in one.
fn merge_with_next(children: &mut Vec<Child>, index: usize) {
    let next = children.remove(index + 1);
    children[index].len += next.len;
    let node = Arc::make_mut(&mut children[index].node);
    match (&mut *node, &*next.node) {
        (Node::Leaf(left), Node::Leaf(right)) => *left = left.joined(right),
        // The first child on the right has the same floor as its parent, so it is fit to be consulted.
        (Node::Branch(left), Node::Branch(right)) => left.extend_from_slice(right),
        _ => unreachable!("all leaves are equally deep"),
    }
    if let Some(right) = node.split_if_overfull() {
        adopt(children, index, right);
    }
}

impl Child {
    fn new(node: Node) -> Self {
        let (floor, len) = match &node {
            Node::Leaf(leaf) => (Scored::decode(leaf.get(0)), leaf.len()),
            Node::Branch(children) => (children[0].floor(), children.iter().map(|child| child.len).sum()),
        };
        Self { floor_score: floor.score, floor_member: floor.member.into(), len, node: Arc::new(node) }
    }

    fn floor(&self) -> Scored<'_> {
        Scored { score: self.floor_score, member: &self.floor_member }
    }
}

/// The records with the given ranks, a leaf at a time.
struct Leaves<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
}

impl<'a> Iterator for Leaves<'a> {
    type Item = Records<'a>;

    fn next(&mut self) -> Option<Records<'a>> {
        let (leaf, first) = self.tree.leaf_at(self.ranks.clone().next()?);
        let count = self.ranks.len().min(leaf.len() - first);
        self.ranks.start += count;
        Some(leaf.range(first..first + count))
    }
}

impl<'a> DoubleEndedIterator for Leaves<'a> {
    fn next_back(&mut self) -> Option<Records<'a>> {
        let (leaf, last) = self.tree.leaf_at(self.ranks.clone().next_back()?);
        let count = self.ranks.len().min(last + 1);
        self.ranks.end -= count;
        Some(leaf.range(last + 1 - count..last + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the invariants below `node` and returns its depth.
    fn check(node: &Node, is_root: bool) -> usize {
        assert!(is_root || !node.is_underfull());
        let Node::Branch(children) = node else { return 1 };
        let depth = check(&children[0].node, false);
        for child in children {
            assert_eq!(check(&child.node, false), depth);
            assert_eq!(child.len, Child::new((*child.node).clone()).len);
        }
        depth + 1
    }

    #[test]
    fn ranks_hold_while_three_levels_come_and_go() {
        let mut rng = fastrand::Rng::with_seed(1);
        let members: Vec<[u8; 4]> = (0..14_000u32).map(u32::to_be_bytes).collect();
        let pair = |rank: usize| Scored { score: (rank / 3) as f64, member: &members[rank] };
        let mut order: Vec<usize> = (0..members.len()).collect();
        let mut tree = Tree::default();
        rng.shuffle(&mut order);
        order.iter().for_each(|&rank| pair(rank).encode(u8::MAX, |record| tree.insert(pair(rank), record)));
        assert_eq!(check(&tree.root, true), 3);
        let full = tree.clone();

        rng.shuffle(&mut order);
        while !order.is_empty() {
            order.drain(..1000).for_each(|rank| tree.remove(pair(rank)));
            check(&tree.root, true);
            let mut left = order.clone();
            left.sort_unstable();
            assert!(tree.range(0..tree.len()).eq(left.iter().map(|&rank| pair(rank))));
            for (position, &rank) in left.iter().enumerate().step_by(97) {
                assert_eq!(tree.partition_point(|other| other < pair(rank)), position);
                assert_eq!(tree.get(position), pair(rank));
            }
        }
        assert_eq!(tree.packed(), Some(&[][..]));
        assert!(full.range(5..13_000).rev().eq((5..13_000).rev().map(pair)));
    }
}
