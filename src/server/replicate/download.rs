//! Receiving a snapshot. A thread of its own builds the new data beside the old, which is kept until that succeeds.

use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use anyhow::{Context, ensure};

use super::feed::scratch_file;
use super::link::Phase;
use crate::replication::{History, Payload, ReplicationId};
use crate::server::Server;
use crate::server::background::{Mailbox, spawn};
use crate::server::config::DisklessLoad;
use crate::server::data::Dataset;
use crate::server::disk::SyncCopy;

/// Reading from the primary pauses while this much waits for the loader.
const QUEUE_BYTES: usize = 4 * 1024 * 1024;

#[derive(Default)]
struct Shared {
    queued: AtomicUsize,
    is_parsing: AtomicBool,
}

pub struct Download {
    payload: Payload,
    /// `None` once the whole snapshot is handed over.
    pieces: Option<mpsc::Sender<Vec<u8>>>,
    shared: Arc<Shared>,
    /// Whether clients get the old data, rather than an error, while the new is being parsed.
    serves_old_data: bool,
    pub received: u64,
    pub total: Option<u64>,
}

impl Download {
    pub fn takes_input(&self) -> bool {
        self.pieces.is_some() && self.shared.queued.load(Relaxed) < QUEUE_BYTES
    }

    pub fn take(&mut self, input: &mut &[u8]) {
        let Some(pieces) = &self.pieces else { return };
        let (piece, is_last) = self.payload.take(input);
        if !piece.is_empty() {
            self.received += piece.len() as u64;
            self.shared.queued.fetch_add(piece.len(), Relaxed);
            // If the loader has failed, its report is on the way.
            let _ = pieces.send(piece.to_vec());
        }
        self.pieces.take_if(|_| is_last);
    }
}

/// The loader's end of a download.
struct Intake {
    pieces: mpsc::Receiver<Vec<u8>>,
    piece: io::Cursor<Vec<u8>>,
    shared: Arc<Shared>,
    mailbox: Mailbox,
    copy: Option<SyncCopy>,
}

impl BufRead for Intake {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.piece.fill_buf()?.is_empty()
            && let Ok(piece) = self.pieces.recv()
        {
            let before = self.shared.queued.fetch_sub(piece.len(), Relaxed);
            if before >= QUEUE_BYTES / 2 && before - piece.len() < QUEUE_BYTES / 2 {
                self.mailbox.send(Server::read_link_again);
            }
            self.copy.as_mut().map(|copy| copy.write_all(&piece)).transpose()?;
            self.piece = io::Cursor::new(piece);
        }
        self.piece.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.piece.consume(count);
    }
}

impl Read for Intake {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.piece.read(buffer)
    }
}

impl Intake {
    fn load(&mut self, via_disk: bool, databases: usize, access: u32) -> anyhow::Result<Dataset> {
        let shared = self.shared.clone();
        let parse = |input: &mut dyn BufRead| {
            shared.is_parsing.store(true, Relaxed);
            let dataset = Dataset::read(&mut *input, databases, access, || {})?;
            ensure!(input.fill_buf()?.is_empty(), "more bytes follow its checksum");
            Ok(dataset)
        };
        // With no writable folder, loading from the socket is better than not at all.
        let Some(mut file) = via_disk.then(scratch_file).and_then(Result::ok) else { return parse(self) };
        loop {
            let piece = self.fill_buf()?;
            let count = piece.len();
            if count == 0 {
                break;
            }
            file.write_all(piece).context("cannot write it to the data folder")?;
            self.consume(count);
        }
        file.rewind()?;
        parse(&mut BufReader::with_capacity(256 * 1024, file))
    }
}

impl Server {
    fn download(&self) -> Option<&Download> {
        if let Phase::Downloading(download) = &self.replication.link()?.phase { Some(download) } else { None }
    }

    /// Whether clients are told that the server is loading.
    pub fn is_loading(&self) -> bool {
        matches!(self.busy, Some(crate::server::run::Busy::Loading))
            || self
                .download()
                .is_some_and(|download| !download.serves_old_data && download.shared.is_parsing.load(Relaxed))
    }

    /// Whether a snapshot is being loaded while clients get the old data.
    pub fn is_loading_beside(&self) -> bool {
        self.download().is_some_and(|download| download.serves_old_data)
    }

    pub(super) fn begin_download(&mut self, payload: Payload, id: ReplicationId, offset: u64) -> Result<(), String> {
        let mode = self.config.repl_diskless_load;
        if mode == DisklessLoad::FlushBeforeLoad {
            self.drop_old_data("repl-diskless-load is flush-before-load");
        }
        let via_disk =
            mode == DisklessLoad::Disabled || (mode == DisklessLoad::OnEmptyDb && self.keyspace.key_count() > 0);
        tracing::info!("loading the snapshot {}", if via_disk { "through a scratch file" } else { "from the socket" });
        let ((sender, pieces), shared) = (mpsc::channel(), Arc::<Shared>::default());
        let (mailbox, copy) = (self.mailbox.clone(), self.copy_of_sync());
        let mut intake = Intake { pieces, piece: Default::default(), shared: shared.clone(), mailbox, copy };
        let (databases, access) = (self.config.databases, self.context.clock.fresh());
        let work = move || {
            let dataset = intake.load(via_disk, databases, access);
            let Intake { shared, mailbox, copy, .. } = intake;
            mailbox.send(move |server| server.finish_download(&shared, dataset, copy, History::new(id), offset));
        };
        spawn("loader", work).map_err(|error| format!("cannot start a thread to load its snapshot: {error}"))?;
        let total = if let Payload::Sized(total) = payload { Some(total) } else { None };
        let serves_old_data = mode == DisklessLoad::SwapDb;
        if let Some(link) = self.replication.link_mut() {
            let download = Download { payload, pieces: Some(sender), shared, serves_old_data, received: 0, total };
            link.phase = Phase::Downloading(Box::new(download));
        }
        Ok(())
    }

    fn finish_download(
        &mut self,
        shared: &Arc<Shared>,
        dataset: anyhow::Result<Dataset>,
        copy: Option<SyncCopy>,
        history: History,
        offset: u64,
    ) {
        let is_current = self.download().is_some_and(|download| Arc::ptr_eq(&download.shared, shared));
        let Some(key) = self.replication.link().and_then(|link| link.client).filter(|_| is_current) else {
            return self.janitor.run(|| drop((dataset, copy)));
        };
        if let Err(error) = dataset.and_then(|dataset| self.install(dataset, history, offset)) {
            self.janitor.run(|| drop(copy));
            return self.close_client(key, &format!("its snapshot cannot be loaded: {error:#}"));
        }
        self.dataset_replaced(copy);
        tracing::info!("the full sync is complete, with {} keys", self.keyspace.key_count());
        self.clients[key].last_heard = self.now;
        self.begin_streaming();
        self.read_link_again();
    }

    fn read_link_again(&mut self) {
        if let Some(key) = self.replication.link().and_then(|link| link.client) {
            self.clients.mark_ready(key);
        }
    }

    /// Gives up the old data if the new does not fit beside it.
    pub(super) fn watch_download(&mut self) {
        if self.download().is_some() && self.is_over_maxmemory() {
            self.drop_old_data("the old and the new data together exceed maxmemory");
        }
    }

    fn drop_old_data(&mut self, reason: &str) {
        if self.keyspace.key_count() == 0 || self.replace_data(Dataset::empty(self.config.databases)).is_err() {
            return;
        }
        tracing::warn!("dropping the old data before the full sync is complete: {reason}");
        self.disown_history();
        if let Some(Phase::Downloading(download)) = self.replication.link_mut().map(|link| &mut link.phase) {
            download.serves_old_data = false;
        }
    }
}
