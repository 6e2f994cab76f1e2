//! The `struct` library: packs values into binary records by a format string.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::native::{Arguments, MAX_RESULTS, Module, Output, as_number};
use super::vm::State;

const MAX_INTEGER_SIZE: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

pub fn open(lua: &Lua, state: &Rc<State>) -> Result<Table> {
    let module = Module::new(lua, state)?;
    module.define("pack", |call| pack(&call))?;
    module.define("unpack", |call| unpack(&call))?;
    module.define("size", |call| size(&call))?;
    Ok(module.table)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer {
        signed: bool,
    },
    Float,
    Padding,
    /// A size of zero takes the whole string when packing, and the previous value as the size when unpacking.
    Characters,
    ZeroTerminated,
}

struct Field {
    kind: Kind,
    size: usize,
    alignment: usize,
    big_endian: bool,
}

impl Field {
    fn start(&self, offset: usize) -> usize {
        // Alignment is by mask, as in the C library, which matters for sizes that are not a power of two.
        let mask = self.alignment - 1;
        offset + ((self.alignment - (offset & mask)) & mask)
    }

    /// Converts between little-endian and the field's byte order.
    fn ordered(&self, bytes: &[u8]) -> Vec<u8> {
        if self.big_endian { bytes.iter().rev().copied().collect() } else { bytes.into() }
    }
}

struct Format<'a> {
    call: &'a Arguments<'a>,
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(call: &'a Arguments, text: &'a [u8]) -> Self {
        Format { call, rest: text, big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = String::from_utf8_lossy(digits).parse::<i32>();
        count.map(|count| count as usize).map_err(|_| self.call.error("integral size overflow"))
    }

    fn next(&mut self) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = Kind::Integer { signed: option.is_ascii_lowercase() };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.count(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        let message = format!("integral size {size} is larger than limit of {MAX_INTEGER_SIZE}");
                        return Err(self.call.error(message));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.count(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let alignment = if kind == Kind::Characters { 1 } else { size.clamp(1, self.max_alignment) };
            return Ok(Some(Field { kind, size, alignment, big_endian: self.big_endian }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'>' | b'<' => self.big_endian = option == b'>',
            b'!' => match self.count(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                alignment => return Err(self.call.error(format!("alignment {alignment} is not a power of 2"))),
            },
            _ => return Err(self.call.bad(1, format!("invalid format option '{}'", option.escape_ascii()))),
        }
        Ok(())
    }
}

fn pack(call: &Arguments) -> Result<LuaString> {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(call, &text);
    let mut output = Output::new(call.state);
    let mut position = 1;
    while let Some(field) = format.next()? {
        output.bytes.resize(field.start(output.bytes.len()), 0);
        position += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => output.push(&[0])?,
            Kind::Integer { .. } => {
                let number = call.number(position)?;
                let bits = if number < 0.0 { number as i64 as u64 } else { number as u64 };
                let mut bytes = bits.to_le_bytes().to_vec();
                bytes.resize(field.size, 0);
                output.push(&field.ordered(&bytes))?;
            }
            Kind::Float if field.size == 4 => {
                output.push(&field.ordered(&(call.number(position)? as f32).to_le_bytes()))?;
            }
            Kind::Float => output.push(&field.ordered(&call.number(position)?.to_le_bytes()))?,
            Kind::Characters | Kind::ZeroTerminated => {
                let bytes = call.string(position)?.as_bytes();
                let size = if field.size == 0 { bytes.len() } else { field.size };
                // Redis names the next argument here, and so do we.
                output.push(bytes.get(..size).ok_or_else(|| call.bad(position + 1, "string too short"))?)?;
                if field.kind == Kind::ZeroTerminated {
                    output.push(&[0])?;
                }
            }
        }
    }
    call.lua.create_string(output.bytes)
}

fn unpack(call: &Arguments) -> Result<MultiValue> {
    let text = call.string(1)?.as_bytes();
    let data = call.string(2)?.as_bytes();
    let mut offset = match call.optional_integer(3)?.unwrap_or(1) {
        first @ 1.. => first as usize - 1,
        _ => return Err(call.bad(3, "offset must be 1 or greater")),
    };
    let mut format = Format::new(call, &text);
    let mut values = MultiValue::new();
    while let Some(mut field) = format.next()? {
        if values.len() >= MAX_RESULTS {
            return Err(call.error("too many results"));
        }
        if field.kind == Kind::Characters && field.size == 0 {
            let previous = values.pop_back().as_ref().and_then(as_number);
            field.size = previous.ok_or_else(|| call.error("format 'c0' needs a previous size"))? as i64 as usize;
        }
        offset = field.start(offset);
        let rest = data.get(offset..).filter(|rest| rest.len() >= field.size);
        let rest = rest.ok_or_else(|| call.bad(2, "data string too short"))?;
        let bytes = &rest[..field.size];
        offset += field.size;
        values.push_back(match field.kind {
            Kind::Padding => continue,
            Kind::Characters => Value::String(call.lua.create_string(bytes)?),
            Kind::ZeroTerminated => {
                let length = memchr::memchr(0, rest).ok_or_else(|| call.error("unfinished string in data"))?;
                offset += length + 1;
                Value::String(call.lua.create_string(&rest[..length])?)
            }
            Kind::Integer { .. } | Kind::Float => Value::Number(read_number(&field, bytes)),
        });
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn read_number(field: &Field, bytes: &[u8]) -> f64 {
    let bits = field.ordered(bytes).iter().rev().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
    match (field.kind, field.size) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Integer { signed: true }, 1..) => {
            let unused = 64 - 8 * field.size.min(8);
            ((bits << unused) as i64 >> unused) as f64
        }
        _ => bits as f64,
    }
}

fn size(call: &Arguments) -> Result<usize> {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(call, &text);
    let mut size = 0;
    while let Some(field) = format.next()? {
        match (field.kind, field.size) {
            (Kind::ZeroTerminated, _) => return Err(call.bad(1, "option 's' has no fixed size")),
            (Kind::Characters, 0) => return Err(call.bad(1, "option 'c0' has no fixed size")),
            _ => size = field.start(size) + field.size,
        }
    }
    Ok(size)
}
