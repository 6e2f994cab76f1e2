//! redis-py, ioredis and go-redis, on their default settings, each counting through `NAME-rw` every 20 ms.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::cluster::{ROOT, check, eventually, tools};
use crate::store::Store;

const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub struct Counters<'a> {
    store: &'a Store<'a>,
    counters: Vec<Counter>,
    _authority: NamedTempFile,
}

struct Counter {
    name: &'static str,
    process: Child,
    replies: Arc<Mutex<Vec<(Instant, String)>>>,
    /// How many replies have been checked.
    checked: usize,
}

impl<'a> Counters<'a> {
    pub fn start(store: &'a Store<'a>) -> Self {
        let (installed, authority) = (tools(), NamedTempFile::new().unwrap());
        let compiled = format!("{installed}/count");
        let programs = [
            ("redis-py", &["python3", "count.py"][..]),
            ("redis-py-url", &["python3", "count.py", "url"]),
            ("ioredis", &["node", "count.js"]),
            ("go-redis", &[&compiled]),
        ];
        let counters = programs.map(|(name, program)| {
            let mut command = Command::new(program[0]);
            command.args(&program[1..]).current_dir(format!("{ROOT}/tests/cluster/clients"));
            command.env("PYTHONPATH", format!("{installed}/python"));
            command.env("NODE_PATH", format!("{installed}/node_modules"));
            command.env("HOST", store.secret("host")).env("PASSWORD", store.secret("password")).env("KEY", name);
            if let Some(certificate) = store.endpoint("rw").authority {
                std::fs::write(&authority, certificate).unwrap();
                command.env("AUTHORITY", authority.path());
            }
            Counter::start(name, command)
        });
        let mut counters = Self { store, counters: counters.into(), _authority: authority };
        counters.assert_undisturbed_by("starting");
        counters
    }

    /// Every reply must be the next number. The pause is always printed, but judged only in an optimised build.
    #[track_caller]
    pub fn assert_undisturbed_by(&mut self, change: &str) {
        self.store.settle();
        for counter in &mut self.counters {
            let (name, pause) = (counter.name, counter.check_replies(change));
            println!("{change}: {name} paused for {:.2} s", pause.as_secs_f64());
            assert!(cfg!(debug_assertions) || pause <= LONGEST_PAUSE, "{change} held {name} up for too long");
        }
    }
}

impl Counter {
    fn start(name: &'static str, mut command: Command) -> Self {
        // It stops once its input is closed, however the test ends.
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (lines, replies) =
            (BufReader::new(process.stdout.take().unwrap()).lines(), Arc::<Mutex<Vec<_>>>::default());
        let shared = replies.clone();
        std::thread::spawn(move || {
            lines.map_while(Result::ok).for_each(|line| shared.lock().unwrap().push((Instant::now(), line)));
        });
        Self { name, process, replies, checked: 0 }
    }

    /// Returns the longest gap between two of them since the last call.
    #[track_caller]
    fn check_replies(&mut self, change: &str) -> Duration {
        let (name, count) = (self.name, || self.replies.lock().unwrap().len());
        let before = count();
        eventually(&format!("{name} counts"), || {
            assert_eq!(self.process.try_wait().unwrap(), None, "{name} failed after {change}");
            check(count(), |now| *now > before + 1)
        });
        let replies = self.replies.lock().unwrap();
        for (index, (_, reply)) in replies.iter().enumerate().skip(self.checked) {
            assert_eq!(*reply, (index + 1).to_string(), "{change} lost or doubled an increment of {name}");
        }
        let first = std::mem::replace(&mut self.checked, replies.len()).saturating_sub(1);
        replies[first..].windows(2).map(|pair| pair[1].0 - pair[0].0).max().unwrap()
    }
}
