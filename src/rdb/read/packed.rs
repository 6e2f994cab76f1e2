//! Redis's compact encodings of small collections: listpack, and its forerunners ziplist, zipmap and intset.
//!
//! Each is a string in the file. They are read forwards only, so their backward links are passed over unchecked.

use crate::rdb::error::{Cause, Decoded, require};
use crate::rdb::format::{Lineage, listpack_link_len};

const END: u8 = 0xff;
const OVERRUN: Cause = Cause::Damaged("a packed collection ends in the middle of an element");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

/// An element as text, whether it was stored as bytes or as an integer.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer { value: i64, digits: [u8; 20], len: u8 },
}

impl Element<'_> {
    fn from_integer(value: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(value).as_bytes();
        digits[..text.len()].copy_from_slice(text);
        Self::Integer { value, digits, len: text.len() as u8 }
    }
}

impl AsRef<[u8]> for Element<'_> {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer { digits, len, .. } => &digits[..usize::from(*len)],
        }
    }
}

/// A cursor over the elements of one packed collection.
#[derive(Clone)]
pub struct Elements<'a> {
    encoding: Encoding,
    rest: &'a [u8],
    /// The number of elements that the header states, unless there were too many for it.
    stated: Option<usize>,
    taken: usize,
    integer_width: usize,
}

impl<'a> Elements<'a> {
    pub fn new(encoding: Encoding, bytes: &'a [u8]) -> Decoded<Self> {
        let mut elements = Self { encoding, rest: bytes, stated: None, taken: 0, integer_width: 0 };
        match encoding {
            Encoding::Listpack | Encoding::Ziplist => {
                require(elements.unsigned(4)? == bytes.len(), "a packed collection misstates its size")?;
                if encoding == Encoding::Ziplist {
                    elements.take(4)?;
                }
                elements.stated = Some(elements.unsigned(2)?).filter(|&count| count != 0xffff);
            }
            Encoding::Zipmap => elements.stated = Some(elements.unsigned(1)? * 2).filter(|&count| count < 254 * 2),
            Encoding::Intset => {
                elements.integer_width = elements.unsigned(4)?;
                require(matches!(elements.integer_width, 2 | 4 | 8), "an integer set has an unknown width")?;
                elements.stated = Some(elements.unsigned(4)?);
            }
        }
        Ok(elements)
    }

    /// Whether every element has been taken. Fails if their number was not the stated one.
    pub fn at_end(&self) -> Decoded<bool> {
        let at_end = if self.encoding == Encoding::Intset { self.rest.is_empty() } else { self.rest == [END] };
        let miscounted = at_end && self.stated.is_some_and(|stated| stated != self.taken);
        require(!miscounted, "a packed collection misstates its number of elements")?;
        Ok(at_end)
    }

    pub fn element(&mut self) -> Decoded<Element<'a>> {
        let element = match self.encoding {
            Encoding::Listpack => self.listpack_element()?,
            Encoding::Ziplist => self.ziplist_element()?,
            Encoding::Zipmap => self.zipmap_element()?,
            Encoding::Intset => self.signed(self.integer_width)?,
        };
        self.taken += 1;
        Ok(element)
    }

    /// Checks and passes `count` elements, and gives them without holding them, which would take far more memory.
    pub fn run(&mut self, count: i64) -> Decoded<impl Iterator<Item = Element<'a>> + use<'a>> {
        let mut again = self.clone();
        (0..count).try_for_each(|_| self.element().map(drop))?;
        Ok((0..count).map_while(move |_| again.element().ok()))
    }

    pub fn integer(&mut self) -> Decoded<i64> {
        match self.element()? {
            Element::Integer { value, .. } => Ok(value),
            Element::Bytes(_) => Err(Cause::Damaged("a packed collection has text where a number should be")),
        }
    }

    fn listpack_element(&mut self) -> Decoded<Element<'a>> {
        let before = self.rest.len();
        let first = self.unsigned(1)?;
        let element = match first {
            0x00..=0x7f => Element::from_integer(first as i64),
            0x80..=0xbf => self.bytes(first & 0x3f)?,
            0xc0..=0xdf => {
                let thirteen_bits = ((first & 0x1f) << 8 | self.unsigned(1)?) as i64;
                Element::from_integer(thirteen_bits << 51 >> 51)
            }
            0xe0..=0xef => self.unsigned(1).and_then(|low| self.bytes((first & 0x0f) << 8 | low))?,
            0xf0 => self.unsigned(4).and_then(|len| self.bytes(len))?,
            0xf1..=0xf3 => self.signed(first - 0xf1 + 2)?,
            0xf4 => self.signed(8)?,
            _ => return Err(Cause::Damaged("a listpack lacks an element or has one of an unknown kind")),
        };
        // The file's version does not tell whose links these are, since Valkey also writes Redis's versions.
        let lineage = if self.rest.starts_with(&[0]) { Lineage::Redis } else { Lineage::Valkey };
        self.take(listpack_link_len(before - self.rest.len(), lineage))?;
        Ok(element)
    }

    fn ziplist_element(&mut self) -> Decoded<Element<'a>> {
        self.zip_length()?;
        let first = self.unsigned(1)?;
        match first {
            0x00..=0x3f => self.bytes(first),
            0x40..=0x7f => self.unsigned(1).and_then(|low| self.bytes((first & 0x3f) << 8 | low)),
            0x80..=0xbf => self.unsigned(4).and_then(|len| self.bytes((len as u32).swap_bytes() as usize)),
            0xc0 => self.signed(2),
            0xd0 => self.signed(4),
            0xe0 => self.signed(8),
            0xf0 => self.signed(3),
            0xf1..=0xfd => Ok(Element::from_integer(first as i64 - 0xf1)),
            0xfe => self.signed(1),
            _ => Err(Cause::Damaged("a ziplist has an element of an unknown kind")),
        }
    }

    /// Fields and values alternate. A value is followed by unused bytes, counted just before it.
    fn zipmap_element(&mut self) -> Decoded<Element<'a>> {
        let len = self.zip_length()?;
        let unused = if self.taken % 2 == 1 { self.unsigned(1)? } else { 0 };
        let element = self.bytes(len)?;
        self.take(unused)?;
        Ok(element)
    }

    fn zip_length(&mut self) -> Decoded<usize> {
        match self.unsigned(1)? {
            254 => self.unsigned(4),
            255 => Err(OVERRUN),
            len => Ok(len),
        }
    }

    fn take(&mut self, len: usize) -> Decoded<&'a [u8]> {
        self.rest.split_off(..len).ok_or(OVERRUN)
    }

    fn bytes(&mut self, len: usize) -> Decoded<Element<'a>> {
        self.take(len).map(Element::Bytes)
    }

    fn little_endian(&mut self, width: usize) -> Decoded<u64> {
        Ok(self.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn unsigned(&mut self, width: usize) -> Decoded<usize> {
        self.little_endian(width).map(|number| number as usize)
    }

    fn signed(&mut self, width: usize) -> Decoded<Element<'a>> {
        let spare_bits = 64 - 8 * width;
        Ok(Element::from_integer((self.little_endian(width)? as i64) << spare_bits >> spare_bits))
    }
}
