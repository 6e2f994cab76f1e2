//! The `cmsgpack` library: MessagePack without its binary and extension types.

use std::rc::Rc;

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::native::{Arguments, MAX_DEPTH, MAX_RESULTS, Module, Output};
use super::vm::State;

/// Tables deeper than this are packed as nil, which is how cycles end.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

pub fn open(lua: &Lua, state: &Rc<State>) -> Result<Table> {
    let module = Module::new(lua, state)?;
    module.define("pack", |call| pack(&call))?;
    module.define("unpack", |call| unpack(&call, 0, 0))?;
    module.define("unpack_one", |call| unpack(&call, 1, call.optional_integer(2)?.unwrap_or(0)))?;
    module.define("unpack_limit", |call| unpack(&call, call.integer(2)?, call.optional_integer(3)?.unwrap_or(0)))?;
    module.table.raw_set("_NAME", "cmsgpack")?;
    Ok(module.table)
}

fn pack(call: &Arguments) -> Result<LuaString> {
    if call.values.is_empty() {
        return Err(call.bad(0, "MessagePack pack needs input."));
    }
    let mut output = Output::new(call.state);
    call.values.iter().try_for_each(|value| pack_value(&mut output, value, 0))?;
    call.lua.create_string(output.bytes)
}

fn pack_value(output: &mut Output, value: &Value, depth: usize) -> Result<()> {
    match *value {
        Value::Boolean(truth) => output.push(&[0xc2 + u8::from(truth)]),
        Value::Integer(whole) if whole != i64::MAX => pack_integer(output, whole),
        // The binding rounds 2^63, which no integer holds, down to the largest one.
        Value::Integer(whole) => pack_float(output, whole as f64),
        Value::Number(0.0) => pack_integer(output, 0),
        Value::Number(number) => pack_float(output, number),
        Value::String(ref text) => {
            let bytes = text.as_bytes();
            match bytes.len() {
                length @ ..32 => output.push(&[0xa0 | length as u8])?,
                length @ ..256 => tagged(output, 0xd9, length as u64, 1)?,
                length => pack_long_length(output, 0xda, length)?,
            }
            output.push(&bytes)
        }
        Value::Table(ref table) if depth < MAX_PACKED_DEPTH => pack_table(output, table, depth + 1),
        _ => output.push(&[NIL]),
    }
}

/// Writes a tag, then the low `size` bytes of `bits`.
fn tagged(output: &mut Output, tag: u8, bits: u64, size: usize) -> Result<()> {
    output.push(&[tag])?;
    output.push(&bits.to_be_bytes()[8 - size..])
}

fn pack_long_length(output: &mut Output, tag_16: u8, length: usize) -> Result<()> {
    if length <= 0xffff {
        tagged(output, tag_16, length as u64, 2)
    } else {
        tagged(output, tag_16 + 1, length as u64, 4)
    }
}

fn pack_integer(output: &mut Output, whole: i64) -> Result<()> {
    let (tag, size) = match whole {
        -32..=127 => return output.push(&[whole as u8]),
        128..=0xff => (0xcc, 1),
        0x100..=0xffff => (0xcd, 2),
        0x1_0000..=0xffff_ffff => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..=-33 => (0xd0, 1),
        -0x8000..=-0x81 => (0xd1, 2),
        -0x8000_0000..=-0x8001 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    tagged(output, tag, whole as u64, size)
}

fn pack_float(output: &mut Output, number: f64) -> Result<()> {
    if f64::from(number as f32) == number {
        tagged(output, 0xca, (number as f32).to_bits().into(), 4)
    } else {
        tagged(output, 0xcb, number.to_bits(), 8)
    }
}

fn pack_table(output: &mut Output, table: &Table, depth: usize) -> Result<()> {
    let (mut count, mut highest_index) = (0, 0);
    table.for_each(|key: Value, _: Value| {
        count += 1;
        highest_index =
            highest_index.max(if let Value::Integer(index @ 1..) = key { index as usize } else { usize::MAX });
        Ok(())
    })?;
    let is_array = highest_index == count;
    let (short_tag, tag_16) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if count < 16 { output.push(&[short_tag | count as u8]) } else { pack_long_length(output, tag_16, count) }?;
    if is_array {
        (1..=count).try_for_each(|index| pack_value(output, &table.raw_get(index)?, depth))
    } else {
        table.for_each(|key: Value, value: Value| {
            pack_value(output, &key, depth)?;
            pack_value(output, &value, depth)
        })
    }
}

/// With no limit and no offset, returns every value. Otherwise the next offset comes first, -1 at the end.
fn unpack(call: &Arguments, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = call.string(1)?.as_bytes();
    let length = input.len();
    if offset < 0 || limit < 0 {
        return Err(call.error(format!("Invalid request to unpack with offset of {offset} and limit of {length}.")));
    }
    let Some(rest) = input.get(offset as usize..) else {
        return Err(call.error(format!("Start offset {offset} greater than input length {length}.")));
    };
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { call, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (everything || values.len() < limit as usize) {
        if values.len() >= MAX_RESULTS {
            return Err(call.error("too many return values at once; use unpack_one or unpack_limit instead."));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !everything {
        let next = if unpacker.rest.is_empty() { -1 } else { (length - unpacker.rest.len()) as i64 };
        values.push_front(Value::Integer(next));
    }
    Ok(values)
}

struct Unpacker<'a> {
    call: &'a Arguments<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, length: u64) -> Result<&'a [u8]> {
        self.rest.split_off(..length as usize).ok_or_else(|| self.call.error("Missing bytes in input."))
    }

    fn unsigned(&mut self, size: u64) -> Result<u64> {
        Ok(self.take(size)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let tag = self.unsigned(1)?;
        match tag {
            0x80..=0x8f => self.table(tag & 0xf, true, depth),
            0x90..=0x9f => self.table(tag & 0xf, false, depth),
            0xdc..=0xdf => {
                let length = self.unsigned(2 << (tag & 1))?;
                self.table(length, tag >= 0xde, depth)
            }
            _ => self.scalar(tag),
        }
    }

    fn scalar(&mut self, tag: u64) -> Result<Value> {
        Ok(match tag {
            0x00..=0x7f | 0xe0..=0xff => Value::Integer((tag as i8).into()),
            0xc0 => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(tag == 0xc3),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => Value::Number(self.unsigned(1 << (tag - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let size = 1 << (tag - 0xd0);
                let unused = 64 - 8 * size;
                Value::Integer((self.unsigned(size)? << unused) as i64 >> unused)
            }
            0xa0..=0xbf | 0xd9..=0xdb => {
                let length = if tag < 0xd9 { tag & 0x1f } else { self.unsigned(1 << (tag - 0xd9))? };
                Value::String(self.call.lua.create_string(self.take(length)?)?)
            }
            _ => return Err(self.call.error("Bad data format in input.")),
        })
    }

    /// The stated length is not trusted: nothing is reserved for it.
    fn table(&mut self, length: u64, is_map: bool, depth: usize) -> Result<Value> {
        if depth >= MAX_DEPTH {
            return Err(self.call.error(format!("Input is nested more than {MAX_DEPTH} deep.")));
        }
        let table = self.call.lua.create_table()?;
        for index in 1..=length {
            let key = if is_map { self.value(depth + 1)? } else { Value::Integer(index as i64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
