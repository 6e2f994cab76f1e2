//! Directives whose value has several parts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::syntax::{HostName, Integer, Seconds, Size, Syntax, parse_ascii};
use crate::commands::EventClass;

fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn join(parts: impl Iterator<Item = String>) -> Vec<u8> {
    parts.collect::<Vec<_>>().join(" ").into()
}

/// One address of `bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address or a host name; `*` and `::*` have become the unspecified addresses.
    pub host: String,
    /// Written with a leading `-`: skip the address if this machine does not have it.
    pub optional: bool,
}

pub(super) struct BindAddresses;

const WILDCARDS: [(&str, IpAddr); 2] =
    [("*", IpAddr::V4(Ipv4Addr::UNSPECIFIED)), ("::*", IpAddr::V6(Ipv6Addr::UNSPECIFIED))];

impl Syntax<Vec<BindAddress>> for BindAddresses {
    fn parse(&self, text: &[u8]) -> Result<Vec<BindAddress>, String> {
        let words = words(text);
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let parse = |word: &[u8]| {
            let host = word.strip_prefix(b"-").unwrap_or(word);
            let optional = host.len() < word.len();
            let host = match WILDCARDS.iter().find(|(wildcard, _)| wildcard.as_bytes() == host) {
                Some((_, address)) => address.to_string(),
                None => HostName.parse(host)?,
            };
            Ok(BindAddress { host, optional })
        };
        words.into_iter().map(parse).collect()
    }

    fn show(&self, addresses: &Vec<BindAddress>) -> Vec<u8> {
        join(addresses.iter().map(|BindAddress { host, optional }| {
            let wildcard = WILDCARDS.iter().find(|(_, address)| host.parse() == Ok(*address));
            format!("{}{}", if *optional { "-" } else { "" }, wildcard.map_or(host.as_str(), |(word, _)| word))
        }))
    }
}

/// The value of `replicaof`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrimaryAddress {
    pub host: String,
    pub port: u16,
}

pub(super) struct Primary;

impl Syntax<Option<PrimaryAddress>> for Primary {
    fn parse(&self, text: &[u8]) -> Result<Option<PrimaryAddress>, String> {
        match words(text)[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => Ok(None),
            [host, port] => {
                let port = parse_ascii(port).ok_or("Invalid master port")?;
                Ok(Some(PrimaryAddress { host: HostName.parse(host)?, port }))
            }
            _ => Err("wrong number of arguments: give a host and a port".into()),
        }
    }

    fn show(&self, primary: &Option<PrimaryAddress>) -> Vec<u8> {
        join(primary.iter().map(|PrimaryAddress { host, port }| format!("{host} {port}")))
    }
}

/// One pair of `save`: take a snapshot when both this much time has passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub after: Duration,
    pub changes: u64,
}

pub(super) struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    fn parse(&self, text: &[u8]) -> Result<Vec<SavePoint>, String> {
        let parse = |&[after, changes]: &[&[u8]; 2]| {
            Some(SavePoint { after: Seconds(1).parse(after).ok()?, changes: Integer(0, i64::MAX).parse(changes).ok()? })
        };
        let points = match words(text).as_chunks() {
            (pairs, []) => pairs.iter().map(parse).collect(),
            _ => None,
        };
        points.ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, points: &Vec<SavePoint>) -> Vec<u8> {
        join(points.iter().map(|point| format!("{} {}", point.after.as_secs(), point.changes)))
    }
}

/// A client is dropped when its unsent output reaches `hard`, or stays at `soft` for `soft_time`. Zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: u64,
    pub soft: u64,
    pub soft_time: Duration,
}

/// The value of `client-output-buffer-limit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

pub(super) struct LimitsByClass;

impl Syntax<OutputLimits> for LimitsByClass {
    fn parse(&self, text: &[u8]) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(text, &mut limits).map(|()| limits)
    }

    fn update(&self, text: &[u8], limits: &mut OutputLimits) -> Result<(), String> {
        let words = words(text);
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for &[class, hard, soft, soft_time] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Ok(hard), Ok(soft), Ok(soft_time)) =
                (Size(0).parse(hard), Size(0).parse(soft), Seconds(0).parse(soft_time))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard, soft, soft_time };
        }
        Ok(())
    }

    fn show(&self, limits: &OutputLimits) -> Vec<u8> {
        let classes = [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)];
        join(classes.iter().map(|(class, it)| format!("{class} {} {} {}", it.hard, it.soft, it.soft_time.as_secs())))
    }
}

/// The value of `tls-protocols`. At least one version is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TlsVersions {
    pub v1_2: bool,
    pub v1_3: bool,
}

pub(super) struct TlsProtocols;

impl Syntax<TlsVersions> for TlsProtocols {
    fn parse(&self, text: &[u8]) -> Result<TlsVersions, String> {
        let words = words(text);
        let mut versions = TlsVersions { v1_2: words.is_empty(), v1_3: words.is_empty() };
        for word in words {
            match word.to_ascii_lowercase().as_slice() {
                b"tlsv1.2" => versions.v1_2 = true,
                b"tlsv1.3" => versions.v1_3 = true,
                _ => return Err("only TLSv1.2 and TLSv1.3 are supported".into()),
            }
        }
        Ok(versions)
    }

    fn show(&self, versions: &TlsVersions) -> Vec<u8> {
        match (versions.v1_2, versions.v1_3) {
            (true, false) => "TLSv1.2",
            (false, true) => "TLSv1.3",
            _ => "",
        }
        .into()
    }
}

/// The value of `notify-keyspace-events`: a set of its letters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyspaceEvents(u16);

impl KeyspaceEvents {
    /// A letter's position is its bit. `A` stands for the first ten.
    const LETTERS: &[u8] = b"g$lshzxetdnKEm";
    const ALL: u16 = (1 << 10) - 1;

    fn bit(letter: u8) -> Option<u16> {
        Self::LETTERS.iter().position(|&known| known == letter).map(|position| 1 << position)
    }

    fn has(self, letter: u8) -> bool {
        Self::bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }

    /// Whether events go to `__keyspace@N__:KEY` channels.
    pub fn by_key(self) -> bool {
        self.has(b'K')
    }

    /// Whether events go to `__keyevent@N__:EVENT` channels.
    pub fn by_event(self) -> bool {
        self.has(b'E')
    }

    /// Whether events of this class are published.
    pub fn publishes(self, class: EventClass) -> bool {
        let letter = match class {
            EventClass::Generic => b'g',
            EventClass::String => b'$',
            EventClass::List => b'l',
            EventClass::Set => b's',
            EventClass::Hash => b'h',
            EventClass::SortedSet => b'z',
            EventClass::Expired => b'x',
            EventClass::Evicted => b'e',
            EventClass::Stream => b't',
            EventClass::KeyMiss => b'm',
            EventClass::New => b'n',
        };
        self.is_on() && self.has(letter)
    }

    /// Whether any event can be published.
    #[inline]
    pub fn is_on(self) -> bool {
        self.0 != 0 && (self.by_key() || self.by_event())
    }
}

pub(super) struct EventLetters;

impl Syntax<KeyspaceEvents> for EventLetters {
    fn parse(&self, text: &[u8]) -> Result<KeyspaceEvents, String> {
        let bits = |letter| if letter == b'A' { Some(KeyspaceEvents::ALL) } else { KeyspaceEvents::bit(letter) };
        let set = text.iter().try_fold(0, |set, &letter| Some(set | bits(letter)?));
        set.map(KeyspaceEvents).ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn show(&self, events: &KeyspaceEvents) -> Vec<u8> {
        let all = events.0 & KeyspaceEvents::ALL == KeyspaceEvents::ALL;
        let rest = if all { KeyspaceEvents(events.0 & !KeyspaceEvents::ALL) } else { *events };
        let letters = KeyspaceEvents::LETTERS.iter().copied().filter(|&letter| rest.has(letter));
        all.then_some(b'A').into_iter().chain(letters).collect()
    }
}
