//! The numbers of the format, and the versions that exist.

use crc_fast::{CrcAlgorithm, Digest};

/// The version that a [`Writer`](super::Writer) produces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Loaded by Redis 7.0 and later and by every Valkey. Has no form for hash fields that expire.
    Redis10,
    /// Loaded by Redis 7.4 and later.
    Redis12,
    /// Loaded by Valkey 9.0 and later.
    Valkey80,
}

impl Dialect {
    pub(super) fn magic(self) -> &'static [u8; MAGIC_LEN] {
        match self {
            Self::Redis10 => b"REDIS0010",
            Self::Redis12 => b"REDIS0012",
            Self::Valkey80 => b"VALKEY080",
        }
    }

    pub(super) fn lineage(self) -> Lineage {
        if self == Self::Valkey80 { Lineage::Valkey } else { Lineage::Redis }
    }

    pub(super) fn version(self) -> u16 {
        match self {
            Self::Redis10 => 10,
            Self::Redis12 => LATEST_REDIS_VERSION,
            Self::Valkey80 => VALKEY_VERSION,
        }
    }
}

/// Redis and Valkey give different meanings to the type numbers from 22 on, and differ in [`listpack_link_len`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lineage {
    Redis,
    Valkey,
}

pub const MAGIC_LEN: usize = 9;
pub const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
pub const LATEST_REDIS_VERSION: u16 = 12;
pub const VALKEY_VERSION: u16 = 80;

pub fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

/// The first byte of a record that is not a key.
pub mod opcode {
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZE_HINTS: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a key: its type and encoding.
pub mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_SET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_SET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_V1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_SET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_V2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_V3: u8 = 21;
    pub const VALKEY_EXPIRING_HASH: u8 = 22;
    pub const PRERELEASE_EXPIRING_HASH: u8 = 22;
    pub const PRERELEASE_EXPIRING_HASH_LISTPACK: u8 = 23;
    pub const EXPIRING_HASH: u8 = 24;
    pub const EXPIRING_HASH_LISTPACK: u8 = 25;
}

/// The flags of an entry in a stream's listpack.
pub mod entry_flag {
    pub const DELETED: i64 = 1;
    pub const SHARED_NAMES: i64 = 2;
}

/// The size of the backward link that follows a listpack element of `element_len` bytes.
///
/// Seven bits go in a byte. Where a length such as 16,383 fills its bytes to the last bit, Redis puts a zero byte in
/// front and Valkey 9.1 does not; neither loads the other's.
pub fn listpack_link_len(element_len: usize, lineage: Lineage) -> usize {
    let padded = lineage == Lineage::Redis && element_len > 127;
    ((element_len + usize::from(padded)) | 1).ilog2() as usize / 7 + 1
}
