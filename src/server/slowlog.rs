//! The most recent commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use super::redact::redacted;
use crate::commands::{Command, Outcome, subcommand_usage};
use crate::resp::Reply;
use crate::resp::number::parse_integer;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_LENGTH: usize = 128;

struct Entry {
    id: u64,
    unix_seconds: u64,
    took: Duration,
    args: Vec<Vec<u8>>,
    address: String,
    name: Vec<u8>,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl SlowLog {
    /// Adds a command that was slow. `client` is its address and name; `max_length` is `slowlog-max-len`.
    #[cold]
    pub fn record(
        &mut self,
        command: &Command,
        args: &[&[u8]],
        took: Duration,
        client: (&str, &[u8]),
        max_length: usize,
    ) {
        let kept = if args.len() > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { args.len() };
        let mut shown: Vec<_> = redacted(command, &args[..kept]).into_iter().map(shortened).collect();
        if kept < args.len() {
            shown.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        let unix_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let (address, name) = (client.0.into(), client.1.into());
        self.entries.push_front(Entry { id: self.next_id, unix_seconds, took, args: shown, address, name });
        self.entries.truncate(max_length);
        self.next_id += 1;
    }

    /// The `SLOWLOG` command.
    pub fn run(&mut self, command: &Command, args: &[&[u8]], out: &mut Reply) -> Outcome {
        match (command.name, &args[2..]) {
            ("len", _) => out.integer(self.entries.len()),
            ("reset", _) => {
                self.entries.clear();
                out.ok();
            }
            ("get", []) => self.write(10, out),
            ("get", [count]) => match parse_integer(count) {
                Some(count @ -1..) => self.write(count.try_into().unwrap_or(usize::MAX), out),
                _ => return Err("ERR count should be greater than or equal to -1".into()),
            },
            _ => return Err(subcommand_usage(args)),
        }
        Ok(())
    }

    fn write(&self, count: usize, out: &mut Reply) {
        out.array(self.entries.len().min(count));
        for entry in self.entries.iter().take(count) {
            out.array(6);
            out.integer(entry.id);
            out.integer(entry.unix_seconds);
            out.integer(entry.took.as_micros());
            out.bulks(&entry.args);
            out.bulk(&entry.address);
            out.bulk(&entry.name);
        }
    }
}

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARGUMENT_LENGTH) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => arg.into(),
    }
}
