//! `cjson.encode`.

use mlua::{LuaString, Result, Table, Value};

use super::{ARRAY_MARK, InvalidNumbers, Settings};
use crate::scripting::native::{Arguments, MAX_DEPTH, Output, as_number, type_name};
use crate::scripting::number;

pub fn encode(call: &Arguments, settings: &Settings) -> Result<LuaString> {
    let mut encoder = Encoder { call, settings, output: Output::new(call.state) };
    encoder.value(call.get(1), 0)?;
    call.lua.create_string(encoder.output.bytes)
}

struct Encoder<'a> {
    call: &'a Arguments<'a>,
    settings: &'a Settings,
    output: Output<'a>,
}

impl Encoder<'_> {
    fn cannot(&self, kind: &str, reason: &str) -> mlua::Error {
        self.call.error(format!("Cannot serialise {kind}: {reason}"))
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number),
            (Value::String(text), _) => self.string(&text.as_bytes()),
            (Value::Boolean(truth), _) => self.output.push(if *truth { b"true" } else { b"false" }),
            (Value::Table(table), _) => self.table(table, depth + 1),
            _ if value.is_nil() || value.is_null() => self.output.push(b"null"),
            _ => Err(self.cannot(type_name(value), "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.encode_invalid_numbers {
            InvalidNumbers::Refuse if !number.is_finite() => Err(self.cannot("number", "must not be NaN or Inf")),
            InvalidNumbers::WriteNull if !number.is_finite() => self.output.push(b"null"),
            _ if number.is_nan() => self.output.push(b"nan"),
            _ => self.output.push(number::format(number, self.settings.precision).as_bytes()),
        }
    }

    fn string(&mut self, mut rest: &[u8]) -> Result<()> {
        self.output.push(b"\"")?;
        while let Some(index) = rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f)) {
            self.output.push(&rest[..index])?;
            match rest[index] {
                byte @ (b'"' | b'\\' | b'/') => self.output.push(&[b'\\', byte]),
                0x08 => self.output.push(b"\\b"),
                0x0c => self.output.push(b"\\f"),
                b'\t' => self.output.push(b"\\t"),
                b'\n' => self.output.push(b"\\n"),
                b'\r' => self.output.push(b"\\r"),
                byte => self.output.push(format!("\\u{byte:04x}").as_bytes()),
            }?;
            rest = &rest[index + 1..];
        }
        self.output.push(rest)?;
        self.output.push(b"\"")
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_max_depth.min(MAX_DEPTH) {
            return Err(self.call.error(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(length) = self.array_length(table)? else { return self.object(table, depth) };
        self.output.push(b"[")?;
        for index in 1..=length {
            if index > 1 {
                self.output.push(b",")?;
            }
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.output.push(b"]")
    }

    /// The highest index, if the table is to be written as an array.
    fn array_length(&self, table: &Table) -> Result<Option<usize>> {
        if let Some(metatable) = table.metatable()
            && metatable.raw_get::<bool>(ARRAY_MARK)?
        {
            return Ok(Some(table.raw_len()));
        }
        let (mut items, mut highest) = (0usize, 0);
        for pair in table.pairs::<Value, Value>() {
            let Value::Integer(index @ 1..) = pair?.0 else { return Ok(None) };
            highest = highest.max(index as usize);
            items += 1;
        }
        let &Settings { sparse_ratio, sparse_safe, sparse_to_object, .. } = self.settings;
        let is_sparse = sparse_ratio > 0 && highest > items.saturating_mul(sparse_ratio) && highest > sparse_safe;
        if is_sparse && !sparse_to_object {
            return Err(self.cannot("table", "excessively sparse array"));
        }
        Ok((highest > 0 && !is_sparse).then_some(highest))
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.output.push(b"{")?;
        // `for_each` is faster, but nests a protected call per level, of which Lua allows only 200.
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            if index > 0 {
                self.output.push(b",")?;
            }
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.output.push(b"}")
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        match (key, as_number(key)) {
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (_, Some(number)) => {
                self.output.push(b"\"")?;
                self.number(number)?;
                self.output.push(b"\"")?;
            }
            _ => return Err(self.cannot(type_name(key), "table key must be a number or string")),
        }
        self.output.push(b":")
    }
}
