//! Turns each encoding of a value into the store's own.

use std::io::BufRead;

use super::input::Input;
use super::packed::{Element, Elements, Encoding};
use super::stream;
use crate::rdb::error::{Cause, Decoded, require};
use crate::rdb::format::{Lineage, tag};
use crate::store::hash::Hash;
use crate::store::list::{End, List};
use crate::store::set::Set;
use crate::store::sorted_set::SortedSet;
use crate::store::{Value, ValueRef, Variant};

/// Decodes one value after another, reusing its buffers.
pub struct ValueDecoder {
    lineage: Lineage,
    /// The last value, unless it was a string: that is left in `first`.
    collection: Option<Value>,
    first: Vec<u8>,
    second: Vec<u8>,
}

impl ValueDecoder {
    pub fn new(lineage: Lineage) -> Self {
        Self { lineage, collection: None, first: Vec::new(), second: Vec::new() }
    }

    pub fn check_tag(&self, tag: u8) -> Decoded<()> {
        let last = if self.lineage == Lineage::Redis { tag::EXPIRING_HASH_LISTPACK } else { tag::VALKEY_EXPIRING_HASH };
        let known = tag <= tag::MODULE || (tag::HASH_ZIPMAP..=last).contains(&tag);
        if known { Ok(()) } else { Err(Cause::UnknownType(tag)) }
    }

    /// Reads a value with a checked tag. Returns false for an empty collection, which no key can hold.
    #[inline]
    pub fn read(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<bool> {
        self.collection = None;
        if tag == tag::STRING {
            return input.string(&mut self.first).map(|()| true);
        }
        self.collection = Some(self.read_collection(input, tag)?).filter(|value| !value.is_vacant());
        Ok(self.collection.is_some())
    }

    /// The value last read.
    #[inline]
    pub fn current(&self) -> ValueRef<'_> {
        self.collection.as_ref().map_or(ValueRef::String(&self.first), ValueRef::Shared)
    }

    fn read_collection(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<Value> {
        Ok(match tag {
            tag::LIST | tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::LIST_OF_LISTPACKS => {
                self.list(input, tag)?.into_value()
            }
            tag::SET | tag::SET_INTSET | tag::SET_LISTPACK => self.set(input, tag)?.into_value(),
            tag::SORTED_SET | tag::SORTED_SET_TEXT_SCORES | tag::SORTED_SET_ZIPLIST | tag::SORTED_SET_LISTPACK => {
                self.sorted_set(input, tag)?.into_value()
            }
            tag::HASH | tag::PRERELEASE_EXPIRING_HASH | tag::EXPIRING_HASH => self.hash(input, tag)?.into_value(),
            tag::HASH_ZIPMAP
            | tag::HASH_ZIPLIST
            | tag::HASH_LISTPACK
            | tag::PRERELEASE_EXPIRING_HASH_LISTPACK
            | tag::EXPIRING_HASH_LISTPACK => self.packed_hash(input, tag)?.into_value(),
            tag::STREAM_V1 | tag::STREAM_V2 | tag::STREAM_V3 => stream::read(input, tag)?.into_value(),
            tag::PRERELEASE_MODULE | tag::MODULE => return Err(module_refusal(input.length()?)),
            _ => return Err(Cause::UnknownType(tag)),
        })
    }

    fn packed(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<Elements<'_>> {
        let encoding = match tag {
            tag::HASH_ZIPMAP => Encoding::Zipmap,
            tag::SET_INTSET => Encoding::Intset,
            tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::SORTED_SET_ZIPLIST | tag::HASH_ZIPLIST => {
                Encoding::Ziplist
            }
            _ => Encoding::Listpack,
        };
        input.string(&mut self.first)?;
        Elements::new(encoding, &self.first)
    }

    fn list(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<List> {
        let mut list = List::default();
        let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { input.length()? };
        for _ in 0..nodes {
            let is_plain = match tag {
                tag::LIST_OF_LISTPACKS => match input.length()? {
                    1 => true,
                    2 => false,
                    _ => return Err(Cause::Damaged("a list has a node of an unknown kind")),
                },
                _ => tag == tag::LIST,
            };
            if is_plain {
                input.string(&mut self.first)?;
                list.push(End::Right, &self.first);
                continue;
            }
            let mut elements = self.packed(input, tag)?;
            while !elements.at_end()? {
                list.push(End::Right, elements.element()?.as_ref());
            }
        }
        Ok(list)
    }

    fn set(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<Set> {
        let mut set = Set::default();
        let mut add = |member: &[u8]| require(set.insert(member), "a set has a member twice");
        if tag == tag::SET {
            for _ in 0..input.length()? {
                input.string(&mut self.first)?;
                add(&self.first)?;
            }
        } else {
            let mut elements = self.packed(input, tag)?;
            while !elements.at_end()? {
                add(elements.element()?.as_ref())?;
            }
        }
        Ok(set)
    }

    fn sorted_set(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<SortedSet> {
        let mut sorted_set = SortedSet::default();
        let mut add = |member: &[u8], score: f64| {
            require(!score.is_nan(), "a sorted set has a score that is not a number")?;
            require(sorted_set.insert(member, score).is_none(), "a sorted set has a member twice")
        };
        if let tag::SORTED_SET | tag::SORTED_SET_TEXT_SCORES = tag {
            for _ in 0..input.length()? {
                input.string(&mut self.first)?;
                let score = match tag {
                    tag::SORTED_SET => f64::from_le_bytes(input.array()?),
                    _ => text_score(input, &mut self.second)?,
                };
                add(&self.first, score)?;
            }
        } else {
            let mut elements = self.packed(input, tag)?;
            while !elements.at_end()? {
                let member = elements.element()?;
                let score = match elements.element()? {
                    Element::Integer { value, .. } => value as f64,
                    Element::Bytes(text) => parse_score(text),
                };
                add(member.as_ref(), score)?;
            }
        }
        Ok(sorted_set)
    }

    fn hash(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<Hash> {
        let mut hash = Hash::default();
        // Redis stores a field's expiry before it, as one more than the time since this; zero means none.
        let epoch = if tag == tag::EXPIRING_HASH { input.time_ms()? } else { 1 };
        let expiring = Some(self.lineage).filter(|_| tag != tag::HASH);
        for _ in 0..input.length()? {
            let mut expires_at = None;
            if expiring == Some(Lineage::Redis) {
                expires_at = input.length()?.checked_sub(1).map(|since| epoch.saturating_add_unsigned(since));
            }
            input.string(&mut self.first)?;
            input.string(&mut self.second)?;
            if expiring == Some(Lineage::Valkey) {
                expires_at = Some(input.time_ms()?).filter(|&time| time != -1);
            }
            add_field(&mut hash, &self.first, &self.second, expires_at)?;
        }
        Ok(hash)
    }

    fn packed_hash(&mut self, input: &mut Input<impl BufRead>, tag: u8) -> Decoded<Hash> {
        if tag == tag::EXPIRING_HASH_LISTPACK {
            let _earliest_expiry = input.time_ms()?;
        }
        let (mut hash, mut elements) = (Hash::default(), self.packed(input, tag)?);
        while !elements.at_end()? {
            let (name, value) = (elements.element()?, elements.element()?);
            let expiry = if tag >= tag::PRERELEASE_EXPIRING_HASH_LISTPACK { elements.integer()? } else { 0 };
            add_field(&mut hash, name.as_ref(), value.as_ref(), (expiry != 0).then_some(expiry))?;
        }
        Ok(hash)
    }
}

fn add_field(hash: &mut Hash, name: &[u8], value: &[u8], expires_at: Option<i64>) -> Decoded<()> {
    // Redis's own range, which reaches past the year 10000. Sums and differences of such times cannot overflow.
    let expires_at = expires_at.map(|time| time.clamp(1, (1 << 48) - 1));
    require(hash.insert(name, value, expires_at), "a hash has a field twice")
}

fn text_score(input: &mut Input<impl BufRead>, buffer: &mut Vec<u8>) -> Decoded<f64> {
    match input.byte()? {
        253 => Ok(f64::NAN),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => input.raw(len.into(), buffer).map(|()| parse_score(buffer)),
    }
}

fn parse_score(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

/// A module type's ID is its name, nine characters of six bits, and then ten bits of version.
pub fn module_refusal(id: u64) -> Cause {
    let character = |index: u32| match (id >> (58 - 6 * index)) as u8 & 63 {
        code @ 0..26 => b'A' + code,
        code @ 26..52 => b'a' + code - 26,
        code @ 52..62 => b'0' + code - 52,
        62 => b'-',
        _ => b'_',
    };
    Cause::Module((0..9).map(character).map(char::from).collect())
}
