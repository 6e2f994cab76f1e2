//! Writes each type of value in its plainest encoding.

use std::borrow::Cow;
use std::io::{self, Write};

use super::output::Output;
use super::stream;
use crate::rdb::format::{Dialect, tag};
use crate::store::hash::Hash;
use crate::store::list::List;
use crate::store::set::Set;
use crate::store::sorted_set::SortedSet;
use crate::store::stream::Stream;
use crate::store::{Collection, Kind, Value, ValueRef};

/// A value by its type, whichever way the keyspace holds it.
pub enum Encodable<'a> {
    String(&'a [u8]),
    List(Cow<'a, List>),
    Set(Cow<'a, Set>),
    SortedSet(Cow<'a, SortedSet>),
    Hash(Cow<'a, Hash>),
    Stream(&'a Stream),
}

impl<'a> Encodable<'a> {
    #[inline]
    pub fn new(value: ValueRef<'a>) -> Self {
        match value {
            ValueRef::String(string) => Self::String(string),
            ValueRef::Packed(Kind::List, packed) => Self::List(Cow::Owned(List::from_packed(packed))),
            ValueRef::Packed(Kind::Set, packed) => Self::Set(Cow::Owned(Set::from_packed(packed))),
            ValueRef::Packed(Kind::SortedSet, packed) => Self::SortedSet(Cow::Owned(SortedSet::from_packed(packed))),
            ValueRef::Packed(Kind::Hash, packed) => Self::Hash(Cow::Owned(Hash::from_packed(packed))),
            ValueRef::Packed(Kind::String | Kind::Stream, _) => unreachable!("strings and streams are never packed"),
            ValueRef::Shared(Value::String(string)) => Self::String(string),
            ValueRef::Shared(Value::List(list)) => Self::List(Cow::Borrowed(list)),
            ValueRef::Shared(Value::Set(set)) => Self::Set(Cow::Borrowed(set)),
            ValueRef::Shared(Value::SortedSet(sorted_set)) => Self::SortedSet(Cow::Borrowed(sorted_set)),
            ValueRef::Shared(Value::Hash(hash)) => Self::Hash(Cow::Borrowed(hash)),
            ValueRef::Shared(Value::Stream(stream)) => Self::Stream(stream),
        }
    }

    /// `None` when the dialect has no form for the value.
    #[inline]
    pub fn tag(&self, dialect: Dialect) -> Option<u8> {
        Some(match self {
            Self::String(_) => tag::STRING,
            Self::List(_) => tag::LIST,
            Self::Set(_) => tag::SET,
            Self::SortedSet(_) => tag::SORTED_SET,
            Self::Stream(_) => tag::STREAM_V2,
            Self::Hash(hash) if hash.next_expiry().is_none() => tag::HASH,
            Self::Hash(_) => match dialect {
                Dialect::Redis10 => return None,
                Dialect::Redis12 => tag::EXPIRING_HASH,
                Dialect::Valkey80 => tag::VALKEY_EXPIRING_HASH,
            },
        })
    }

    #[inline]
    pub fn write(&self, out: &mut Output<impl Write>, tag: u8, dialect: Dialect) -> io::Result<()> {
        match self {
            Self::String(string) => out.string(string),
            Self::List(list) => strings(out, list.len(), list.iter()),
            Self::Set(set) => strings(out, set.len(), set.iter()),
            Self::SortedSet(sorted_set) => scored(out, sorted_set),
            Self::Hash(hash) => fields(out, hash, tag),
            Self::Stream(value) => stream::write(out, value, dialect.lineage()),
        }
    }
}

fn strings<'a>(
    out: &mut Output<impl Write>,
    count: usize,
    mut strings: impl Iterator<Item = &'a [u8]>,
) -> io::Result<()> {
    out.length(count as u64);
    strings.try_for_each(|string| out.string(string))
}

fn scored(out: &mut Output<impl Write>, sorted_set: &SortedSet) -> io::Result<()> {
    out.length(sorted_set.len() as u64);
    for item in sorted_set.iter() {
        out.string(item.member)?;
        out.fixed(item.score.to_le_bytes());
    }
    Ok(())
}

fn fields(out: &mut Output<impl Write>, hash: &Hash, tag: u8) -> io::Result<()> {
    let earliest = hash.next_expiry().unwrap_or(0);
    if tag == tag::EXPIRING_HASH {
        out.fixed(earliest.to_le_bytes());
    }
    out.length(hash.len() as u64);
    for field in hash.iter() {
        if tag == tag::EXPIRING_HASH {
            out.length(field.expires_at.map_or(0, |time| time.abs_diff(earliest) + 1));
        }
        out.string(field.name)?;
        out.string(field.value)?;
        if tag == tag::VALKEY_EXPIRING_HASH {
            out.fixed(field.expires_at.unwrap_or(-1).to_le_bytes());
        }
    }
    Ok(())
}
