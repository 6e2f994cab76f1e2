//! Between replies and Lua values, by Redis's rules.
//!
//! Types that Lua lacks travel as a table with one telling field: `ok`, `err`, `double`, `big_number`, `map`, `set`
//! or `verbatim_string`.

use mlua::{IntoLua, Lua, Result, Table, Value};

use super::native::{Budget, MAX_DEPTH, Raised, as_number};
use super::vm::State;
use crate::resp::Reply;
use crate::resp::number::{parse_float, parse_integer};

fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

pub fn tagged_string(lua: &Lua, tag: &str, text: &[u8]) -> Result<Value> {
    tagged(lua, tag, lua.create_string(text)?)
}

/// Takes one of the server's own replies off the front of `input`.
///
/// Lua hashes only some bytes of a long string, so making many that are much alike can take long. Hence `poll`.
pub fn from_reply(lua: &Lua, input: &mut &[u8], poll: &dyn Fn() -> Result<()>) -> Result<Value> {
    let element = |index: usize, input: &mut &[u8]| {
        if index.is_multiple_of(1024) {
            poll()?;
        }
        from_reply(lua, input, poll)
    };
    let malformed = || mlua::Error::from(Raised::Reply("ERR The command gave no reply that a script can use".into()));
    let end = memchr::memchr(b'\r', input).ok_or_else(malformed)?;
    let Some([kind, line @ .., _, _]) = input.split_off(..end + 2) else { return Err(malformed()) };
    let length = || parse_integer(line).and_then(|length| usize::try_from(length).ok()).ok_or_else(malformed);
    Ok(match kind {
        b'$' | b'*' if line == b"-1" => Value::Boolean(false),
        b'_' => Value::Nil,
        b'#' => Value::Boolean(line == b"t"),
        b':' => {
            Value::Number(parse_integer(line).map(|it| it as f64).or_else(|| parse_float(line)).ok_or_else(malformed)?)
        }
        b'+' => tagged_string(lua, "ok", line)?,
        b'-' => tagged_string(lua, "err", line)?,
        b'(' => tagged_string(lua, "big_number", line)?,
        b',' => tagged(lua, "double", parse_float(line).unwrap_or(f64::NAN))?,
        b'$' | b'=' => match (kind, input.split_off(..length()? + 2)) {
            (b'$', Some([text @ .., _, _])) => Value::String(lua.create_string(text)?),
            (_, Some([a, b, c, b':', text @ .., _, _])) => {
                let fields = [("format", lua.create_string([*a, *b, *c])?), ("string", lua.create_string(text)?)];
                tagged(lua, "verbatim_string", lua.create_table_from(fields)?)?
            }
            _ => return Err(malformed()),
        },
        b'*' | b'>' => {
            let table = lua.create_table_with_capacity(length()?, 0)?;
            for index in 1..=length()? {
                table.raw_seti(index, element(index, input)?)?;
            }
            Value::Table(table)
        }
        b'%' | b'~' | b'|' => {
            let table = lua.create_table()?;
            for index in 1..=length()? {
                let key = element(index, input)?;
                table.raw_set(key, if *kind == b'~' { Value::Boolean(true) } else { from_reply(lua, input, poll)? })?;
            }
            match kind {
                b'%' => tagged(lua, "map", table)?,
                b'~' => tagged(lua, "set", table)?,
                // Attributes precede the reply proper, and scripts do not see them.
                _ => from_reply(lua, input, poll)?,
            }
        }
        _ => return Err(malformed()),
    })
}

/// The reply for what a script returned. Metatables are ignored, so no script code runs.
pub fn to_reply(state: &State, value: &Value, resp3: bool) -> Result<Reply> {
    let mut writer = Writer {
        reply: Reply::new(resp3),
        budget: Budget::new(state),
        has_booleans: state.resp3.get(),
        hit_depth_limit: false,
    };
    writer.value(value, 0)?;
    Ok(writer.reply)
}

struct Writer<'a> {
    reply: Reply,
    budget: Budget<'a>,
    /// The script chose RESP3, where booleans are a type of their own.
    has_booleans: bool,
    /// After the first cycle no table is entered, or a table that holds itself twice would take for ever.
    hit_depth_limit: bool,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.budget.check(self.reply.bytes().len())?;
        match (value, as_number(value)) {
            // Numbers out of range become what C's cast makes of them on x86-64.
            (_, Some(number)) => {
                self.reply.integer(if number.abs() < 2f64.powi(63) { number as i64 } else { i64::MIN })
            }
            (Value::String(text), _) => self.reply.bulk(&*text.as_bytes()),
            (&Value::Boolean(truth), _) if self.has_booleans => self.reply.boolean(truth),
            (Value::Boolean(true), _) => self.reply.integer(1),
            (Value::Table(_), _) if depth >= MAX_DEPTH || self.hit_depth_limit => {
                self.hit_depth_limit = true;
                self.reply.error("ERR reached lua stack limit");
            }
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if self.tagged_scalar(table)? {
            return Ok(());
        }
        for (tag, is_map) in [("map", true), ("set", false)] {
            if let Value::Table(entries) = table.raw_get(tag)? {
                let count = entries.pairs::<Value, Value>().count();
                if is_map {
                    self.reply.map(count)
                } else {
                    self.reply.set(count)
                }
                return entries.pairs::<Value, Value>().try_for_each(|pair| {
                    let (key, value) = pair?;
                    self.value(&key, depth)?;
                    if is_map { self.value(&value, depth) } else { Ok(()) }
                });
            }
        }
        // The array ends at its first nil, which the length operator need not find.
        let start = self.reply.defer();
        let mut count = 0;
        for item in table.sequence_values::<Value>() {
            self.value(&item?, depth)?;
            count += 1;
        }
        self.reply.finish(start, |reply| reply.array(count));
        Ok(())
    }

    /// Writes the table if it stands for a single value, and returns whether it does.
    fn tagged_scalar(&mut self, table: &Table) -> Result<bool> {
        let reply = &mut self.reply;
        if let Value::String(text) = table.raw_get("err")? {
            reply.error(&*text.as_bytes());
        } else if let Value::String(text) = table.raw_get("ok")? {
            reply.status(&*text.as_bytes());
        } else if let Some(number) = as_number(&table.raw_get("double")?) {
            reply.double(number);
        } else if let Value::String(digits) = table.raw_get("big_number")? {
            let digits: Vec<_> =
                digits.as_bytes().iter().map(|&it| if b"\r\n".contains(&it) { b' ' } else { it }).collect();
            if reply.is_resp3() { reply.raw(&[b"(", &digits[..], b"\r\n"].concat()) } else { reply.bulk(digits) }
        } else if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let (Value::String(format), Value::String(text)) =
                (verbatim.raw_get("format")?, verbatim.raw_get("string")?)
        {
            let (format, text) = (format.as_bytes(), text.as_bytes());
            if reply.is_resp3() {
                let format: [u8; 3] = std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' '));
                reply.raw(&[format!("={}\r\n", text.len() + 4).as_bytes(), &format, b":", &text, b"\r\n"].concat());
            } else {
                reply.bulk(&*text);
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
