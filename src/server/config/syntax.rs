//! How plain values are written: switches, numbers, sizes, times, text and paths. Error texts are Redis's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

/// Converts between a directive's text and a field of type `T`.
pub(super) trait Syntax<T> {
    fn parse(&self, text: &[u8]) -> Result<T, String>;

    /// The text that `CONFIG GET` gives. Parsing it yields the same value.
    fn show(&self, value: &T) -> Vec<u8>;

    /// For directives that can change a part of their value.
    fn update(&self, text: &[u8], value: &mut T) -> Result<(), String> {
        *value = self.parse(text)?;
        Ok(())
    }
}

pub(super) const INT_MAX: i64 = i32::MAX as i64;

pub(super) struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, text: &[u8]) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

/// A whole number between two bounds, both included.
pub(super) struct Integer(pub i64, pub i64);

impl<T: TryFrom<i64> + ToString> Syntax<T> for Integer {
    fn parse(&self, text: &[u8]) -> Result<T, String> {
        let Integer(min, max) = *self;
        let number: i64 = parse_ascii(text).ok_or("argument couldn't be parsed into an integer")?;
        T::try_from(number).ok().filter(|_| (min..=max).contains(&number)).ok_or_else(|| out_of_range(min, max))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// An integer that is moved into its bounds instead of being refused.
pub(super) struct Clamped(pub u32, pub u32);

impl Syntax<u32> for Clamped {
    fn parse(&self, text: &[u8]) -> Result<u32, String> {
        Integer(0, INT_MAX).parse(text).map(|number: u32| number.clamp(self.0, self.1))
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        value.to_string().into()
    }
}

/// Permission bits, in octal.
pub(super) struct Permissions;

impl Syntax<u32> for Permissions {
    fn parse(&self, text: &[u8]) -> Result<u32, String> {
        let bits = str::from_utf8(text).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        match bits.ok_or("argument couldn't be parsed as an octal number")? {
            bits @ 0..=0o777 => Ok(bits),
            _ => Err(out_of_range(0, 777)),
        }
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

/// A size in bytes, of at least the given number: `1k` is 1000 and `1kb` is 1024.
pub(super) struct Size(pub u64);

impl Syntax<u64> for Size {
    fn parse(&self, text: &[u8]) -> Result<u64, String> {
        let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
        // `Ki`, `Mi` and `Gi` are how Kubernetes writes the same sizes.
        let unit: Option<u64> = match unit.to_ascii_lowercase().as_slice() {
            b"" | b"b" => Some(1),
            b"k" => Some(1000),
            b"m" => Some(1_000_000),
            b"g" => Some(1_000_000_000),
            b"kb" | b"ki" => Some(1 << 10),
            b"mb" | b"mi" => Some(1 << 20),
            b"gb" | b"gi" => Some(1 << 30),
            _ => None,
        };
        let (count, unit) = parse_ascii::<u64>(digits).zip(unit).ok_or("argument must be a memory value")?;
        let bounds = self.0..=i64::MAX as u64;
        count.checked_mul(unit).filter(|size| bounds.contains(size)).ok_or_else(|| out_of_range(self.0, i64::MAX))
    }

    fn show(&self, value: &u64) -> Vec<u8> {
        value.to_string().into()
    }
}

/// Whole seconds, at least the given number. The upper bound keeps sums with an `Instant` from overflowing.
pub(super) struct Seconds(pub i64);

impl Syntax<Duration> for Seconds {
    fn parse(&self, text: &[u8]) -> Result<Duration, String> {
        Integer(self.0, INT_MAX).parse(text).map(Duration::from_secs)
    }

    fn show(&self, value: &Duration) -> Vec<u8> {
        value.as_secs().to_string().into()
    }
}

pub(super) struct Minutes;

impl Syntax<Duration> for Minutes {
    fn parse(&self, text: &[u8]) -> Result<Duration, String> {
        Integer(0, INT_MAX).parse(text).map(|minutes: u64| Duration::from_secs(minutes * 60))
    }

    fn show(&self, value: &Duration) -> Vec<u8> {
        (value.as_secs() / 60).to_string().into()
    }
}

pub(super) struct Milliseconds;

impl Syntax<Duration> for Milliseconds {
    fn parse(&self, text: &[u8]) -> Result<Duration, String> {
        Integer(0, i64::MAX).parse(text).map(Duration::from_millis)
    }

    fn show(&self, value: &Duration) -> Vec<u8> {
        value.as_millis().to_string().into()
    }
}

/// Microseconds, or -1 for never.
pub(super) struct MicrosecondsOrNever;

impl Syntax<Option<Duration>> for MicrosecondsOrNever {
    fn parse(&self, text: &[u8]) -> Result<Option<Duration>, String> {
        Integer(-1, i64::MAX).parse(text).map(|micros: i64| u64::try_from(micros).ok().map(Duration::from_micros))
    }

    fn show(&self, value: &Option<Duration>) -> Vec<u8> {
        value.map_or("-1".into(), |time| time.as_micros().to_string().into())
    }
}

/// Any bytes.
pub(super) struct Text;

impl Syntax<Vec<u8>> for Text {
    fn parse(&self, text: &[u8]) -> Result<Vec<u8>, String> {
        Ok(text.into())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

/// A host name or address. It ends up in `INFO` and in the replication handshake, so it cannot hold separators.
pub(super) struct HostName;

impl Syntax<String> for HostName {
    fn parse(&self, text: &[u8]) -> Result<String, String> {
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte);
        if (1..=255).contains(&text.len()) && text.iter().all(allowed) {
            Ok(String::from_utf8_lossy(text).into())
        } else {
            Err("argument must be a host name or an IP address".into())
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}

pub(super) struct FilePath;

impl Syntax<PathBuf> for FilePath {
    fn parse(&self, text: &[u8]) -> Result<PathBuf, String> {
        if text.is_empty() || text.contains(&0) {
            return Err("argument must be a path".into());
        }
        Ok(OsStr::from_bytes(text).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }
}

/// The name of an entry of `dir`. Holds the directive's name, for the error.
pub(super) struct FileName(pub &'static str);

impl Syntax<String> for FileName {
    fn parse(&self, text: &[u8]) -> Result<String, String> {
        match str::from_utf8(text) {
            Ok("") => Err(format!("{} can't be empty", self.0)),
            Ok(name) if !name.contains(['/', '\\', '\0']) && name != "." && name != ".." => Ok(name.into()),
            Ok(_) => Err(format!("{} can't be a path, just a filename", self.0)),
            Err(_) => Err(format!("{} must be UTF-8", self.0)),
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}

/// The empty text stands for `None`.
pub(super) struct Optional<S>(pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn parse(&self, text: &[u8]) -> Result<Option<T>, String> {
        if text.is_empty() { Ok(None) } else { self.0.parse(text).map(Some) }
    }

    fn show(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map(|value| self.0.show(value)).unwrap_or_default()
    }
}

/// One word of a list. A value is shown by the first word that stands for it.
pub(super) struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Syntax<T> for OneOf<T> {
    fn parse(&self, text: &[u8]) -> Result<T, String> {
        let found = self.0.iter().find(|(word, _)| word.as_bytes().eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).ok_or_else(|| not_one_of(self.0.iter().map(|&(word, _)| word)))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.iter().find(|(_, known)| known == value).map(|&(word, _)| word.into()).unwrap_or_default()
    }
}

pub(super) fn not_one_of<'a>(words: impl Iterator<Item = &'a str>) -> String {
    format!("argument(s) must be one of the following: {}", words.collect::<Vec<_>>().join(", "))
}

pub(super) fn parse_ascii<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn out_of_range(min: impl std::fmt::Display, max: i64) -> String {
    format!("argument must be between {min} and {max} inclusive")
}
