//! Reads a snapshot one record at a time.

mod input;
mod lzf;
mod packed;
mod stream;
mod value;

use std::io::BufRead;

pub(super) use input::Input;
pub(super) use value::ValueDecoder;

use super::error::{Cause, Decoded, Error};
use super::format::{FIRST_VERSION_WITH_CHECKSUM, LATEST_REDIS_VERSION, Lineage, MAGIC_LEN, VALKEY_VERSION, opcode};
use crate::store::ValueRef;

/// One item of a snapshot. It borrows from the reader until the next is asked for.
pub enum Record<'a> {
    Aux {
        key: &'a [u8],
        value: &'a [u8],
    },
    /// The source of a function library.
    Function(&'a [u8]),
    /// A key. Keys and hash fields whose time has passed are reported like any other.
    Entry {
        db: usize,
        key: &'a [u8],
        value: ValueRef<'a>,
        expires_at: Option<i64>,
    },
}

/// Consumes a snapshot from `R`, and not one byte past its end.
pub struct Reader<R> {
    input: Input<R>,
    values: ValueDecoder,
    has_checksum: bool,
    finished: bool,
    db: usize,
    key: Vec<u8>,
    text: Vec<u8>,
}

/// A [`Record`] whose contents are in the reader's buffers.
enum Found {
    Aux,
    Function,
    Entry { expires_at: Option<i64> },
    End,
}

impl<R: BufRead> Reader<R> {
    /// Reads and checks the version.
    pub fn new(source: R) -> Result<Self, Error> {
        let mut input = Input::new(source);
        let (lineage, version) = input.array().and_then(identify).map_err(|cause| Error { position: 0, cause })?;
        Ok(Self {
            input,
            values: ValueDecoder::new(lineage),
            has_checksum: version >= FIRST_VERSION_WITH_CHECKSUM,
            finished: false,
            db: 0,
            key: Vec::new(),
            text: Vec::new(),
        })
    }

    /// Gives `None` only once the end has been reached and the checksum verified.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        Ok(match self.advance().map_err(|cause| Error { position: self.input.position(), cause })? {
            Found::Aux => Some(Record::Aux { key: &self.key, value: &self.text }),
            Found::Function => Some(Record::Function(&self.text)),
            Found::Entry { expires_at } => {
                Some(Record::Entry { db: self.db, key: &self.key, value: self.values.current(), expires_at })
            }
            Found::End => None,
        })
    }

    fn advance(&mut self) -> Decoded<Found> {
        let mut expires_at = None;
        while !self.finished {
            let input = &mut self.input;
            match input.byte()? {
                opcode::EXPIRY_MS => expires_at = Some(input.time_ms()?),
                opcode::EXPIRY_SECONDS => expires_at = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
                opcode::SELECT_DB => self.db = usize::try_from(input.length()?).unwrap_or(usize::MAX),
                opcode::FREQUENCY => _ = input.byte()?,
                opcode::IDLE => _ = input.length()?,
                opcode::SIZE_HINTS => _ = (input.length()?, input.length()?),
                opcode::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
                opcode::AUX => {
                    input.string(&mut self.key)?;
                    input.string(&mut self.text)?;
                    return Ok(Found::Aux);
                }
                opcode::FUNCTION => {
                    input.string(&mut self.text)?;
                    return Ok(Found::Function);
                }
                opcode::MODULE_AUX => return Err(value::module_refusal(input.length()?)),
                opcode::END => self.finish()?,
                tag => {
                    self.values.check_tag(tag)?;
                    input.string(&mut self.key)?;
                    // Old servers could save an empty collection. Like Redis, leave such a key out.
                    if self.values.read(input, tag)? {
                        return Ok(Found::Entry { expires_at });
                    }
                    expires_at = None;
                }
            }
        }
        Ok(Found::End)
    }

    fn finish(&mut self) -> Decoded<()> {
        let computed = self.input.settle()?;
        if self.has_checksum {
            // A server with `rdbchecksum no` stores zero.
            let stored = u64::from_le_bytes(self.input.array()?);
            if stored != 0 && stored != computed {
                return Err(Cause::Checksum { stored, computed });
            }
            self.input.settle()?;
        }
        self.finished = true;
        Ok(())
    }
}

fn identify(magic: [u8; MAGIC_LEN]) -> Decoded<(Lineage, u16)> {
    let shown = || magic.escape_ascii().to_string();
    let (lineage, digits, known) = match (magic.strip_prefix(b"REDIS"), magic.strip_prefix(b"VALKEY")) {
        (Some(digits), _) => (Lineage::Redis, digits, 1..=LATEST_REDIS_VERSION),
        (_, Some(digits)) => (Lineage::Valkey, digits, VALKEY_VERSION..=VALKEY_VERSION),
        _ => return Err(Cause::NotRdb(shown())),
    };
    let version = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    Ok((lineage, version.filter(|version| known.contains(version)).ok_or_else(|| Cause::Version(shown()))?))
}
