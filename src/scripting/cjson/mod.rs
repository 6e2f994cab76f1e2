//! The `cjson` library, with the options, number format and error texts of Lua CJSON 2.1.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLuaMulti, Lua, Result, Table, Value};

use super::native::{Arguments, MAX_DEPTH, Module};
use super::vm::State;

#[derive(Clone, Copy)]
pub struct Settings {
    /// Encode an excessively sparse array as an object instead of failing.
    sparse_to_object: bool,
    /// An array is excessively sparse when its highest index is above both this times its item count and `sparse_safe`.
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_max_depth: usize,
    decode_max_depth: usize,
    precision: usize,
    keep_buffer: bool,
    encode_invalid_numbers: InvalidNumbers,
    decode_invalid_numbers: bool,
    /// Mark decoded arrays, so that an empty one is encoded as `[]` again.
    mark_arrays: bool,
}

#[derive(Clone, Copy)]
enum InvalidNumbers {
    Refuse,
    Write,
    WriteNull,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            sparse_to_object: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: MAX_DEPTH,
            decode_max_depth: MAX_DEPTH,
            precision: 14,
            keep_buffer: true,
            encode_invalid_numbers: InvalidNumbers::Refuse,
            decode_invalid_numbers: true,
            mark_arrays: false,
        }
    }
}

/// The field of a metatable that marks its table as an array.
const ARRAY_MARK: &str = "__is_cjson_array";
const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;

/// The global `cjson`. Its settings last for one run, so that a script behaves alike on every server.
pub fn open(lua: &Lua, state: &Rc<State>) -> Result<Table> {
    Instance { module: Module::new(lua, state)?, own_settings: None }.build()
}

struct Instance<'a> {
    module: Module<'a>,
    /// `Some` for the result of `cjson.new()`.
    own_settings: Option<Rc<Cell<Settings>>>,
}

impl Instance<'_> {
    fn define<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        max_arguments: usize,
        body: impl Fn(&Arguments, &mut Settings) -> Result<R> + 'static,
    ) -> Result<()> {
        let own_settings = self.own_settings.clone();
        self.module.define(name, move |call| {
            if matches!(name, "encode" | "decode") && call.values.len() != 1 {
                return Err(call.bad(1, "expected 1 argument"));
            }
            if call.values.len() > max_arguments {
                return Err(call.bad(max_arguments + 1, "found too many arguments"));
            }
            let cell = own_settings.as_deref().unwrap_or(&call.state.json);
            let mut settings = cell.get();
            body(&call, &mut settings).inspect(|_| cell.set(settings))
        })
    }

    fn build(self) -> Result<Table> {
        self.define("encode", 1, |call, it| encode::encode(call, it))?;
        self.define("decode", 1, |call, it| decode::decode(call, it))?;
        self.define("encode_sparse_array", 3, |call, it| {
            Ok((
                switch(call, &mut it.sparse_to_object)?,
                count(call, 2, ANY_COUNT, &mut it.sparse_ratio)?,
                count(call, 3, ANY_COUNT, &mut it.sparse_safe)?,
            ))
        })?;
        self.define("encode_max_depth", 1, |call, it| count(call, 1, ANY_DEPTH, &mut it.encode_max_depth))?;
        self.define("decode_max_depth", 1, |call, it| count(call, 1, ANY_DEPTH, &mut it.decode_max_depth))?;
        self.define("encode_number_precision", 1, |call, it| count(call, 1, 1..=14, &mut it.precision))?;
        self.define("encode_keep_buffer", 1, |call, it| switch(call, &mut it.keep_buffer))?;
        self.define("decode_invalid_numbers", 1, |call, it| switch(call, &mut it.decode_invalid_numbers))?;
        self.define("decode_array_with_array_mt", 1, |call, it| switch(call, &mut it.mark_arrays))?;
        self.define("encode_invalid_numbers", 1, |call, it| {
            it.encode_invalid_numbers = match call.get(1) {
                Value::Nil => it.encode_invalid_numbers,
                Value::String(word) if *word == "null" => InvalidNumbers::WriteNull,
                _ if switch(call, &mut false)? => InvalidNumbers::Write,
                _ => InvalidNumbers::Refuse,
            };
            match it.encode_invalid_numbers {
                InvalidNumbers::WriteNull => call.lua.pack("null"),
                other => Ok(Value::Boolean(matches!(other, InvalidNumbers::Write))),
            }
        })?;
        self.module.define("new", |call| {
            Instance { module: Module::new(call.lua, call.state)?, own_settings: Some(Rc::default()) }.build()
        })?;
        let table = self.module.table;
        table.raw_set("null", Value::NULL)?;
        table.raw_set("_NAME", "cjson")?;
        table.raw_set("_VERSION", "2.1.0")?;
        Ok(table)
    }
}

/// Sets an option from the first argument, if there is one, and returns its value.
fn switch(call: &Arguments, option: &mut bool) -> Result<bool> {
    match call.get(1) {
        Value::Nil => {}
        &Value::Boolean(on) => *option = on,
        _ => match &*call.string(1)?.as_bytes() {
            b"on" => *option = true,
            b"off" => *option = false,
            other => {
                return Err(call.bad(1, format!("invalid option '{}'", other[..other.len().min(64)].escape_ascii())));
            }
        },
    }
    Ok(*option)
}

fn count(call: &Arguments, position: usize, range: RangeInclusive<usize>, option: &mut usize) -> Result<usize> {
    if let Some(given) = call.optional_integer(position)? {
        let given = usize::try_from(given).ok().filter(|given| range.contains(given));
        let complaint = || call.bad(1, format!("expected integer between {} and {}", range.start(), range.end()));
        *option = given.ok_or_else(complaint)?;
    }
    Ok(*option)
}
