//! A client that keeps writing, reconnects as applications do, and remembers what was acknowledged.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::support::{Client, PATIENCE, Reply, eventually};

pub struct Ledger {
    book: Arc<Mutex<Book>>,
    done: Arc<AtomicBool>,
    writer: Option<JoinHandle<()>>,
}

#[derive(Clone, Default)]
pub struct Book {
    list: String,
    pub acknowledged: Vec<Write>,
    pub errors: Vec<String>,
}

#[derive(Clone, Copy)]
pub struct Write {
    number: u64,
    sent: Instant,
}

impl Ledger {
    /// Gives up on a reply after half a second, as it must to get away from a frozen server.
    pub fn impatient(list: &str, port: u16) -> Ledger {
        Ledger::start(list, port, Duration::from_millis(500))
    }

    pub fn patient(list: &str, port: u16) -> Ledger {
        Ledger::start(list, port, PATIENCE)
    }

    fn start(list: &str, port: u16, patience: Duration) -> Ledger {
        let book = Arc::new(Mutex::new(Book { list: list.to_owned(), ..Book::default() }));
        let done = Arc::new(AtomicBool::new(false));
        let (list, shared, stop) = (list.to_owned(), book.clone(), done.clone());
        let writer = thread::spawn(move || {
            let mut connection = None;
            for number in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                thread::sleep(Duration::from_millis(2));
                let Some(mut client) = connection.take().or_else(|| Client::try_connect(port).ok()) else { continue };
                client.stream().get_ref().set_read_timeout(Some(patience)).unwrap();
                let sent = Instant::now();
                match client.try_run(&format!("RPUSH {list} {number}")) {
                    Ok(reply) if reply.is_error() => shared.lock().unwrap().errors.push(reply.error().to_owned()),
                    Ok(_) => {
                        shared.lock().unwrap().acknowledged.push(Write { number, sent });
                        connection = Some(client);
                    }
                    Err(_) => {}
                }
            }
        });
        Ledger { book, done, writer: Some(writer) }
    }

    #[track_caller]
    pub fn wait_for_writes(&self) {
        let since = Instant::now();
        eventually("writes are acknowledged", || {
            let book = self.book.lock().unwrap();
            book.acknowledged.iter().rev().nth(10).is_some_and(|write| write.sent > since)
        });
    }

    pub fn close(mut self) -> Book {
        self.done.store(true, Ordering::Relaxed);
        self.writer.take().unwrap().join().unwrap();
        self.book.lock().unwrap().clone()
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.done.store(true, Ordering::Relaxed);
    }
}

impl Book {
    fn stored(&self, client: &mut Client) -> Vec<u64> {
        let number = |item: &Reply| item.text().parse().unwrap();
        client.run(&format!("LRANGE {} 0 -1", self.list)).items().iter().map(number).collect()
    }

    #[track_caller]
    pub fn assert_nothing_lost(&self, client: &mut Client) {
        let mut stored = self.stored(client);
        stored.sort_unstable();
        let lost = self.acknowledged.iter().map(|write| write.number).filter(|n| stored.binary_search(n).is_err());
        assert_eq!(lost.collect::<Vec<_>>(), [0u64; 0], "acknowledged writes of {} are missing", self.list);
    }

    /// A client that retries after a closed connection would have seen no error, and no write lost or doubled.
    #[track_caller]
    pub fn assert_undisturbed(&self, client: &mut Client) {
        assert_eq!(self.errors, [""; 0]);
        let acknowledged: Vec<u64> = self.acknowledged.iter().map(|write| write.number).collect();
        assert_eq!(self.stored(client), acknowledged);
    }
}
