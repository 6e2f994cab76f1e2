//! Streams a snapshot into a bucket, and proves that it arrived.
//!
//! Memory holds one part being filled and [`PARTS_IN_FLIGHT`] being sent. While those wait, nothing is read, so a slow
//! bucket slows the server's walk over its keys instead of filling a buffer.

use std::pin::pin;

use anyhow::{Context, anyhow, ensure};
use k8s_openapi::jiff::Timestamp;
use object_store::MultipartUpload;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Duration, timeout};

use super::bucket::{self, Bucket};
use super::source::{self, Source};
use super::{Tally, Url, unless};
use crate::rdb::Checksum;

const PARTS_IN_FLIGHT: usize = 2;
/// S3 and GCS take no part under 5 MiB but the last, and no more than this many.
const MOST_PARTS: u64 = 10_000;
const SMALLEST_PART: u64 = 8 << 20;
/// A pod that is told to stop has 30 seconds.
const CLEAN_UP_LIMIT: Duration = Duration::from_secs(20);

/// What an upload has made.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    /// The file's name in the folder that was given.
    pub file: String,
    pub bytes: u64,
    pub sha256: String,
    /// The replication offset of the snapshot.
    pub offset: u64,
    pub from_replica: bool,
    pub taken_at: Timestamp,
}

pub async fn upload(
    from: &source::Options,
    name: &str,
    to: &bucket::Options,
    stopped: impl Future<Output = anyhow::Error>,
) -> anyhow::Result<Receipt> {
    let mut stopped = pin!(stopped);
    let name = format!("{name}-{}-{:08x}.rdb", Timestamp::now().strftime("%Y%m%dT%H%M%SZ"), fastrand::u32(..));
    let (bucket, file) = (to.open()?, to.url.join(&name)?);
    // The server is not troubled until the bucket has let us in, though Azure is first asked with the first part.
    let parts = unless(&mut stopped, bucket.begin_upload(&file)).await?;
    let mut upload = Upload { bucket, file, parts, sending: JoinSet::new(), stage: Stage::Sending };
    let outcome = unless(stopped, upload.run(from, to.patience(), name)).await;
    if outcome.is_err() {
        let file = upload.file.clone();
        let removed = timeout(CLEAN_UP_LIMIT, upload.remove()).await;
        if let Err(error) = removed.unwrap_or_else(|_| Err(anyhow!("the bucket does not answer"))) {
            tracing::warn!("parts of {file} may be left behind: {error:#}");
        }
    }
    outcome
}

struct Upload {
    bucket: Bucket,
    file: Url,
    parts: Box<dyn MultipartUpload>,
    sending: JoinSet<object_store::Result<()>>,
    stage: Stage,
}

#[derive(PartialEq)]
enum Stage {
    Sending,
    /// The file may exist even though no answer has said so.
    Completing,
    Verifying,
}

impl Upload {
    async fn run(&mut self, from: &source::Options, patience: Duration, name: String) -> anyhow::Result<Receipt> {
        let no_snapshot = || format!("cannot take a snapshot from {}", from.from);
        let source = Source::connect(from, patience).await.with_context(no_snapshot)?;
        let from_replica = source.info("role") == Some("slave");
        let memory = source.info("used_memory").and_then(|bytes| bytes.parse().ok()).unwrap_or(0);
        let mut snapshot = source.snapshot().await.with_context(no_snapshot)?;
        let taken_at = Timestamp::now();
        tracing::info!("writing the snapshot at offset {} to {}", snapshot.offset, self.file);

        let (mut tally, mut checksum, mut piece) = (Tally::new(), Checksum::new(), Vec::new());
        let (mut part, mut count) = (Vec::new(), 0);
        while snapshot.read(&mut piece).await.with_context(no_snapshot)? {
            tally.add(&piece);
            checksum.add(&piece);
            let mut rest = &piece[..];
            while !rest.is_empty() {
                let size = part_size(memory, count);
                if part.len() == size {
                    self.send(std::mem::take(&mut part)).await?;
                    count += 1;
                    continue;
                }
                part.reserve_exact(size - part.len());
                let (fitting, over) = rest.split_at(rest.len().min(size - part.len()));
                part.extend_from_slice(fitting);
                rest = over;
            }
            piece.clear();
        }
        ensure!(checksum.holds(), "the snapshot from {} does not match its own checksum", from.from);
        let offset = snapshot.offset;
        drop(snapshot);
        self.send(part).await?;
        self.wait_until_at_most(0).await?;
        self.stage = Stage::Completing;
        let completed = self.parts.complete().await.map_err(|error| self.bucket.explain("write", &self.file, &error));
        if completed.is_ok() {
            self.stage = Stage::Verifying;
        }
        // If an answer was lost, the request was repeated for an upload that had become the file, and was refused.
        self.verify(&tally).await.or_else(|unverified| completed.and(Err(unverified)))?;
        Ok(Receipt { file: name, bytes: tally.bytes, sha256: tally.sha256(), offset, from_replica, taken_at })
    }

    async fn send(&mut self, part: Vec<u8>) -> anyhow::Result<()> {
        self.wait_until_at_most(PARTS_IN_FLIGHT - 1).await?;
        self.sending.spawn(self.parts.put_part(part.into()));
        Ok(())
    }

    async fn wait_until_at_most(&mut self, in_flight: usize) -> anyhow::Result<()> {
        while self.sending.len() > in_flight
            && let Some(sent) = self.sending.join_next().await
        {
            sent?.map_err(|error| self.bucket.explain("write", &self.file, &error))?;
        }
        Ok(())
    }

    async fn verify(&self, sent: &Tally) -> anyhow::Result<()> {
        tracing::info!("reading the {} bytes back", sent.bytes);
        let mut stored = Tally::new();
        let count = |piece: &[u8]| {
            stored.add(piece);
            Ok(())
        };
        self.bucket.read(&self.file, count).await?;
        let (sent, stored) = (sent.sha256(), stored.sha256());
        ensure!(sent == stored, "{} reads back with the SHA-256 {stored}, but {sent} was written", self.file);
        Ok(())
    }

    /// Unfinished parts are invisible, and paid for until they are removed.
    async fn remove(mut self) -> anyhow::Result<()> {
        self.sending.shutdown().await;
        if self.stage != Stage::Sending {
            self.bucket.delete(&self.file).await?;
        }
        if self.stage != Stage::Verifying {
            let aborted = bucket::repeat_if_cut_off(async || self.parts.abort().await).await;
            aborted.map_err(|error| self.bucket.explain("abort", &self.file, &error))?;
        }
        Ok(())
    }
}

/// Some services want parts of one size, so that is chosen for twice the server's `memory`. They grow only if the
/// snapshot turns out larger still.
fn part_size(memory: u64, index: u64) -> usize {
    const EVEN_PARTS: u64 = MOST_PARTS * 8 / 10;
    // Sixteen times this is the largest block that Azure takes.
    const LARGEST_EVEN_PART: u64 = 250 << 20;
    let even = (memory / (EVEN_PARTS / 2)).clamp(SMALLEST_PART, LARGEST_EVEN_PART);
    (even << (index + 1).saturating_sub(EVEN_PARTS).div_ceil(500).min(4)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_hold_five_times_the_memory_of_any_server() {
        for memory in [0, 1 << 30, 32 << 30, 100 << 30, 1000 << 30] {
            let sizes: Vec<u64> = (0..MOST_PARTS).map(|index| part_size(memory, index) as u64).collect();
            assert!(sizes.iter().all(|size| (5 << 20..=4000 << 20).contains(size)));
            assert!(sizes.iter().sum::<u64>() >= 5 * memory);
            let even: u64 = sizes.iter().take_while(|&&size| size == sizes[0]).sum();
            assert!(even >= memory * 19 / 10, "{memory}");
        }
    }
}
