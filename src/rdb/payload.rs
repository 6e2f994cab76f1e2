//! The payloads of DUMP and FUNCTION DUMP: records as in a file, then a two-byte version and a checksum.

use std::io;

use super::format::{Dialect, LATEST_REDIS_VERSION, Lineage, VALKEY_VERSION, checksum, opcode};
use super::read::{Input, ValueDecoder};
use super::write::{Encodable, Output};
use crate::store::ValueRef;

/// Displays as Redis words it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    VersionOrChecksum,
    #[error("Bad data format")]
    BadData,
    #[error("given type is not a function")]
    NotFunction,
}

/// A value taken from a payload.
pub struct Restored {
    values: ValueDecoder,
    /// Whether Redis 7.0 and every later server accept the payload as it came.
    pub is_portable: bool,
}

impl Restored {
    pub fn value(&self) -> ValueRef<'_> {
        self.values.current()
    }
}

/// Encodes in version 10, which every server restores, unless hash fields that expire call for version 12.
pub fn encode(value: ValueRef<'_>) -> Vec<u8> {
    let value = Encodable::new(value);
    let mut forms = [Dialect::Redis10, Dialect::Redis12].into_iter().filter_map(|d| Some((d, value.tag(d)?)));
    let (dialect, tag) = forms.next().expect("version 12 has a form for every value");
    seal(dialect, |out| {
        out.fixed([tag]);
        value.write(out, tag, dialect)
    })
}

pub fn decode(payload: &[u8]) -> Result<Restored, PayloadError> {
    let (body, version) = unseal(payload)?;
    let mut values = ValueDecoder::new(if version == VALKEY_VERSION { Lineage::Valkey } else { Lineage::Redis });
    let mut input = Input::new(body);
    match input.byte().and_then(|tag| values.check_tag(tag).and_then(|()| values.read(&mut input, tag))) {
        Ok(true) => Ok(Restored { values, is_portable: version <= Dialect::Redis10.version() }),
        Ok(false) | Err(_) => Err(PayloadError::BadData),
    }
}

/// Encodes the sources of function libraries.
pub fn encode_functions<'a>(libraries: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    seal(Dialect::Redis10, |out| {
        libraries.into_iter().try_for_each(|code| {
            out.fixed([opcode::FUNCTION]);
            out.string(code)
        })
    })
}

pub fn decode_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (body, _) = unseal(payload)?;
    let (mut input, mut libraries) = (Input::new(body), Vec::new());
    while let Ok(first) = input.byte() {
        if first != opcode::FUNCTION {
            return Err(PayloadError::NotFunction);
        }
        let mut code = Vec::new();
        input.string(&mut code).map_err(|_| PayloadError::BadData)?;
        libraries.push(code);
    }
    Ok(libraries)
}

fn seal(dialect: Dialect, write_body: impl FnOnce(&mut Output<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut out = Output::new(Vec::new());
    let sealed = write_body(&mut out).and_then(|()| {
        out.fixed(dialect.version().to_le_bytes());
        out.finish()
    });
    sealed.expect("writing to memory cannot fail")
}

fn unseal(payload: &[u8]) -> Result<(&[u8], u16), PayloadError> {
    let (covered, stored) = payload.split_last_chunk().ok_or(PayloadError::VersionOrChecksum)?;
    let (body, version) = covered.split_last_chunk().ok_or(PayloadError::VersionOrChecksum)?;
    let (version, mut computed) = (u16::from_le_bytes(*version), checksum());
    computed.update(covered);
    let is_known = version <= LATEST_REDIS_VERSION || version == VALKEY_VERSION;
    let is_intact = computed.finalize() == u64::from_le_bytes(*stored);
    if is_known && is_intact { Ok((body, version)) } else { Err(PayloadError::VersionOrChecksum) }
}
