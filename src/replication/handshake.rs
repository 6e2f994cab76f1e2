//! The replica's side of the handshake: `PING`, then `AUTH` and `REPLCONF` in one go, then `PSYNC`.

use std::collections::VecDeque;

use super::ReplicationId;
use crate::resp::encode_command;

/// What a replica has to say to its primary.
pub struct Greeting {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub listening_port: u16,
    pub announced_host: Option<String>,
    /// Further `REPLCONF` options, which the primary must accept.
    pub extras: Vec<(String, String)>,
    /// The stream and offset held, if any.
    pub position: Option<(ReplicationId, u64)>,
    /// Whether to ask the other side to become the primary first.
    pub failover: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    /// The stream follows, under this ID if one is given.
    Continue(Option<ReplicationId>),
    /// A snapshot of this stream at this offset follows.
    FullSync(ReplicationId, u64),
}

enum Awaited {
    Pong,
    Required(&'static str),
    /// Older primaries refuse options that they do not know.
    Optional,
    Sync,
}

pub struct Handshake {
    greeting: Greeting,
    awaited: VecDeque<Awaited>,
}

impl Handshake {
    pub fn begin(greeting: Greeting, out: &mut Vec<u8>) -> Handshake {
        encode_command(out, &["PING"]);
        Handshake { greeting, awaited: [Awaited::Pong].into() }
    }

    /// Takes a line from the primary, without its end, and appends what to send next to `out`.
    pub fn on_line(&mut self, line: &[u8], out: &mut Vec<u8>) -> Result<Progress, String> {
        // An empty line only keeps the link alive.
        let Some(awaited) = self.awaited.pop_front_if(|_| !line.is_empty()) else { return Ok(Progress::Waiting) };
        // An unknown command is quoted with its arguments, such as the password.
        let shown = &line[..memchr::memmem::find(line, b", with args").unwrap_or(line.len()).min(300)];
        let refusal = |what: &str| format!("it answered {what} with '{}'", shown.escape_ascii());
        match awaited {
            Awaited::Pong if [&b"+"[..], b"-NOAUTH", b"-NOPERM"].iter().any(|start| line.starts_with(start)) => {
                self.introduce(out);
            }
            Awaited::Pong => return Err(refusal("PING")),
            Awaited::Required(what) if !line.starts_with(b"+") => return Err(refusal(what)),
            Awaited::Required(_) | Awaited::Optional => {}
            Awaited::Sync => return self.read_verdict(line).ok_or_else(|| refusal("PSYNC")),
        }
        if self.awaited.is_empty() {
            self.ask_to_sync(out);
        }
        Ok(Progress::Waiting)
    }

    fn introduce(&mut self, out: &mut Vec<u8>) {
        let Greeting { user, password, listening_port, announced_host, extras, .. } = &self.greeting;
        if let Some(password) = password {
            let args: Vec<&[u8]> =
                [Some(&b"AUTH"[..]), user.as_deref(), Some(password)].into_iter().flatten().collect();
            encode_command(out, &args);
            self.awaited.push_back(Awaited::Required("AUTH"));
        }
        let port = listening_port.to_string();
        let host = announced_host.as_deref().map(|host| ("ip-address", host));
        // The version makes Valkey send the format that has field expiry; a higher one would invite unknown types.
        let known = [("listening-port", &port[..]), ("capa", "eof"), ("capa", "psync2"), ("version", "9.0.0")];
        for (option, value) in known.into_iter().chain(host) {
            encode_command(out, &["REPLCONF", option, value]);
            self.awaited.push_back(Awaited::Optional);
        }
        for (option, value) in extras {
            encode_command(out, &["REPLCONF", option, value]);
            self.awaited.push_back(Awaited::Required("REPLCONF"));
        }
    }

    fn ask_to_sync(&mut self, out: &mut Vec<u8>) {
        let mut args = match self.greeting.position {
            Some((id, offset)) => vec!["PSYNC".into(), id.to_string(), (offset + 1).to_string()],
            None => vec!["PSYNC".into(), "?".into(), "-1".into()],
        };
        args.extend(self.greeting.failover.then(|| "FAILOVER".into()));
        encode_command(out, &args);
        self.awaited.push_back(Awaited::Sync);
    }

    fn read_verdict(&self, line: &[u8]) -> Option<Progress> {
        let words: Vec<&str> = std::str::from_utf8(line).ok()?.split_ascii_whitespace().collect();
        let id = |word: &str| ReplicationId::parse(word.as_bytes());
        match (&words[..], self.greeting.position) {
            (["+CONTINUE"], Some(_)) => Some(Progress::Continue(None)),
            (["+CONTINUE", new], Some(_)) => Some(Progress::Continue(Some(id(new)?))),
            (["+FULLRESYNC", new, offset], _) => {
                Some(Progress::FullSync(id(new)?, offset.parse::<i64>().ok()?.try_into().ok()?))
            }
            _ => None,
        }
    }
}
