//! Handing entries to a consumer, and telling replicas in the form that Redis uses.

use super::{edit_group, no_key_or_group, replicate_with_ids};
use crate::commands::batches::check_repeats;
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Delivery, Group, StreamId};

/// A consumer of one group of one stream.
#[derive(Clone, Copy)]
pub(super) struct Recipient<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl Recipient<'_> {
    pub fn stream(self, call: &mut Call<'_>) -> Outcome<View<Stream>> {
        call.read_for_write(self.key)?.ok_or_else(|| no_key_or_group(self.key, self.group))
    }

    pub fn group_in(self, stream: &Stream) -> Outcome<&Group> {
        stream.group(self.group).ok_or_else(|| no_key_or_group(self.key, self.group))
    }

    /// Must precede any change by a command that delivers up to `count` entries again, each perhaps in its own way.
    pub fn check_redeliveries(self, call: &Call<'_>, count: usize) -> Outcome {
        check_repeats(call, &[self.key, self.group, self.consumer], count)
    }

    /// Notes that the consumer was seen, creating it if need be, and makes these entries pending for it.
    pub fn deliver(self, call: &mut Call<'_>, deliveries: &[(StreamId, Delivery)]) -> Outcome {
        let (Recipient { key, group, consumer }, now) = (self, call.now());
        let (is_new, last_delivered) = edit_group(call, key, group, |group| {
            let is_new = group.touch_consumer(consumer, now);
            deliveries.iter().for_each(|&(id, delivery)| group.assign(id, consumer, delivery));
            (is_new, group.last_delivered.text())
        })?;
        if is_new {
            call.changed_quietly();
            call.notify(key, EventClass::Stream, "xgroup-createconsumer");
            if deliveries.is_empty() {
                call.replicate(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
            }
        }
        let (mut time_digits, mut count_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        for run in deliveries.chunk_by(|(_, earlier), (_, later)| earlier == later) {
            let (ids, delivery): (Vec<_>, _) = (run.iter().map(|&(id, _)| id).collect(), run[0].1);
            let time = time_digits.format(delivery.at_ms).as_bytes();
            let count = count_digits.format(delivery.count as i64).as_bytes();
            let options = [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID", b"LASTID", &last_delivered];
            replicate_with_ids(call, &[b"XCLAIM", key, group, consumer, b"0"], &ids, &options);
        }
        Ok(())
    }
}

/// Records how far a group has read, and replicates that.
pub(super) fn move_group(
    call: &mut Call<'_>,
    key: &[u8],
    name: &[u8],
    last: StreamId,
    entries_read: Option<u64>,
) -> Outcome {
    edit_group(call, key, name, |group| (group.last_delivered, group.entries_read) = (last, entries_read))?;
    let mut digits = itoa::Buffer::new();
    let count = digits.format(entries_read.map_or(-1, |count| count as i64)).as_bytes();
    call.changed_quietly();
    call.replicate(&[b"XGROUP", b"SETID", key, name, &last.text(), b"ENTRIESREAD", count]);
    Ok(())
}
