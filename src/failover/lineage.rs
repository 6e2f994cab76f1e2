//! Ranking copies of the data.
//!
//! Offsets of different histories do not compare, so a copy is ranked first by the epoch that it belongs to. Each
//! epoch has its own replication ID. Before a member takes part in an epoch it notes that ID, and the offset at which
//! the epoch starts; from then on its rank follows from its ID and offset alone, whenever it may crash.

use serde::{Deserialize, Serialize};

/// The rank of a copy: greater is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Position {
    /// The data was written by this store, not by an earlier one over the same volume.
    pub ours: bool,
    #[serde(deserialize_with = "super::wire::count")]
    pub epoch: u64,
    /// The data belongs to no epoch but is not empty, as when it was loaded from a Redis dump.
    pub imported: bool,
    pub offset: u64,
}

/// What a member keeps beside its data to rank it: the epoch that the data is in, and the one that it is joining.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    eras: Vec<Era>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Era {
    store: String,
    history: String,
    epoch: u64,
    start: u64,
    /// The epoch of a copy that has taken this ID by partial resync but not yet reached `start`; 0 for none of ours.
    before: u64,
}

impl Lineage {
    pub fn position(&self, store: &str, history: &str, offset: u64, has_keys: bool) -> Position {
        let era = self.eras.iter().find(|era| era.history == history);
        let epoch = era.map_or(0, |era| if offset >= era.start { era.epoch } else { era.before });
        let ours = epoch > 0 && era.is_some_and(|era| era.store == store);
        Position { ours, epoch, imported: epoch == 0 && has_keys, offset }
    }

    /// Notes that the data, now at rest in `held` at `position`, may move on to the history `next`.
    pub fn join(&mut self, store: &str, held: &str, position: Position, next: &str, epoch: u64, start: u64) {
        self.eras.retain(|era| era.history == held);
        if held != next {
            let before = if position.ours { position.epoch } else { 0 };
            self.eras.push(Era { store: store.to_owned(), history: next.to_owned(), epoch, start, before });
        }
    }

    /// Notes that the data is in step with a standby's epoch, whose replication ID is the source's to choose.
    pub fn adopt(&mut self, store: &str, history: &str, epoch: u64) {
        self.eras = vec![Era { store: store.to_owned(), history: history.to_owned(), epoch, start: 0, before: 0 }];
    }
}

/// The replication ID of an epoch. Every member can work it out from the record.
pub fn history_id(epoch: u64, primary_run_id: &str) -> String {
    sha1_smol::Sha1::from(format!("{epoch}:{primary_run_id}")).hexdigest()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_enters_an_epoch_only_at_its_start() {
        let mut lineage = Lineage::default();
        lineage.join("store", "boot", Position::default(), "first", 1, 0);
        let in_first = lineage.position("store", "first", 40, true);
        lineage.join("store", "first", in_first, "second", 2, 100);

        assert_eq!(lineage.position("store", "first", 500, true).epoch, 1);
        assert_eq!(lineage.position("store", "second", 99, true).epoch, 1);
        assert_eq!(lineage.position("store", "second", 100, true).epoch, 2);
    }

    #[test]
    fn our_data_outranks_another_stores_which_outranks_a_dump_which_outranks_nothing() {
        let mut old = Lineage::default();
        old.join("old", "boot", Position::default(), "theirs", 9, 0);
        let mut new = Lineage::default();
        new.join("new", "boot", Position::default(), "ours", 1, 0);

        let ranks = [
            new.position("new", "ours", 0, false),
            old.position("new", "theirs", 900, true),
            Lineage::default().position("new", "dump", 0, true),
            Lineage::default().position("new", "boot", 14, false),
        ];
        assert!(ranks.is_sorted_by(|a, b| a > b), "{ranks:?}");
    }
}
