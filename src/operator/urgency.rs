//! Lets failovers have the API server to themselves.
//!
//! A failover waits for three writes, and is followed by several times as many: statuses, labels, Events. When a node
//! takes many primaries with it, those of the first stores would otherwise hold up the last.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

/// Other work is put off no longer than this, so that one store in lasting trouble cannot starve the rest.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// Counts the urgent requests under way.
#[derive(Default)]
pub struct Urgency(watch::Sender<usize>);

/// One urgent request, until it is dropped.
pub struct Urgent<'a>(&'a Urgency);

impl Urgency {
    pub fn begin(&self) -> Urgent<'_> {
        self.0.send_modify(|count| *count += 1);
        Urgent(self)
    }

    /// Returns once no urgent request is under way.
    pub async fn give_way(&self) {
        let _ = timeout(LONGEST_WAIT, self.0.subscribe().wait_for(|count| *count == 0)).await;
    }
}

impl Drop for Urgent<'_> {
    fn drop(&mut self) {
        self.0.0.send_modify(|count| *count -= 1);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn other_work_waits_for_the_last_urgent_request_but_not_for_ever() {
        let urgency = Urgency::default();
        let (first, second) = (urgency.begin(), urgency.begin());
        let mut waiting = urgency.give_way().boxed();
        drop(first);
        assert!((&mut waiting).now_or_never().is_none());
        drop(second);
        assert!(waiting.now_or_never().is_some());

        let _endless = urgency.begin();
        timeout(LONGEST_WAIT * 10, urgency.give_way()).await.unwrap();
    }
}
