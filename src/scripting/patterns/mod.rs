//! `string.find`, `match`, `gmatch` and `gsub`. Lua's own cannot be stopped, and one call can take years.
//!
//! Whatever calls back into a script is in `sandbox.lua`, built on `next_match`.

mod matcher;

use std::ops::Range;

use mlua::{IntoLuaMulti, LuaString, MultiValue, Result, Value};

use self::matcher::{Capture, Failure, Matcher};
use super::native::{Arguments, Module, Output, Raised};

/// Bounds the matcher's recursion.
const MAX_PATTERN_LENGTH: usize = 8192;
const ALL: usize = usize::MAX;
const UNFINISHED: &str = "unfinished capture";

pub fn define(native: &Module) -> Result<()> {
    native.define("find", |call| find(&call))?;
    native.define("match", |call| {
        with_search(&call, true, |search| match search.next(start(&call, search.text)?)? {
            Some(found) => search.captures(Some(&found), ALL),
            None => Value::Nil.into_lua_multi(call.lua),
        })
    })?;
    native.define("gmatch", |call| Ok((call.string(1)?, call.string(2)?)))?;
    native.define("gsub", |call| with_search(&call, true, |search| substitute(&call, search)))?;
    native.define("next_match", |call| next_match(&call))
}

/// Takes a text, a pattern, a start, whether `^` anchors, and how many captures are wanted at most. Gives the bounds
/// and the captures, or nothing.
fn next_match(call: &Arguments) -> Result<MultiValue> {
    let (from, most) = (call.integer(3)? as usize - 1, call.optional_integer(5)?.map_or(ALL, |most| most as usize));
    with_search(call, is_true(call.get(4)), |search| match search.next(from)? {
        Some(found) => Ok(after_bounds(&found, search.captures(Some(&found), most)?)),
        None => Ok(MultiValue::new()),
    })
}

fn is_true(value: &Value) -> bool {
    !matches!(value, Value::Nil | Value::Boolean(false))
}

/// The offset that the third argument names.
fn start(call: &Arguments, text: &[u8]) -> Result<usize> {
    Ok(match call.optional_integer(3)?.unwrap_or(1) {
        position @ 0.. => (position as usize).saturating_sub(1).min(text.len()),
        from_end => text.len().saturating_sub(from_end.unsigned_abs() as usize),
    })
}

fn after_bounds(found: &Range<usize>, mut values: MultiValue) -> MultiValue {
    values.push_front(Value::Integer(found.end as i64));
    values.push_front(Value::Integer(found.start as i64 + 1));
    values
}

fn find(call: &Arguments) -> Result<MultiValue> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    let from = start(call, &text)?;
    let is_special = |byte: &u8| b"^$*+?.([%-".contains(byte);
    let values = if is_true(call.get(4)) || !pattern.iter().take_while(|&&byte| byte != 0).any(is_special) {
        let at = memchr::memmem::find(&text[from..], &pattern);
        at.map(|at| after_bounds(&(from + at..from + at + pattern.len()), MultiValue::new()))
    } else {
        with_search(call, true, |search| {
            search.next(from)?.map(|found| Ok(after_bounds(&found, search.captures(None, ALL)?))).transpose()
        })?
    };
    values.map_or_else(|| Value::Nil.into_lua_multi(call.lua), Ok)
}

/// `gsub` with a string for a replacement.
fn substitute(call: &Arguments, search: &mut Search) -> Result<(LuaString, i64)> {
    let most = call.optional_integer(4)?.unwrap_or(i64::MAX).min(if search.matcher.is_anchored { 1 } else { i64::MAX });
    let template = call.string(3).map_err(|_| call.bad(3, "string/function/table expected"))?.as_bytes();
    let (mut output, mut copied, mut from, mut count) = (Output::new(call.state), 0, 0, 0);
    while count < most
        && let Some(found) = search.next(from)?
    {
        output.push(&search.text[copied..found.start])?;
        let mut rest = &template[..];
        while let Some(percent) = memchr::memchr(b'%', rest) {
            output.push(&rest[..percent])?;
            match rest.get(percent + 1).copied().unwrap_or(0) {
                b'0' => output.push(&search.text[found.clone()]),
                b'1' if search.matcher.captures().is_empty() => output.push(&search.text[found.clone()]),
                digit @ b'1'..=b'9' => match search.matcher.captures().get(usize::from(digit - b'1')) {
                    Some(Capture::Text(range)) => output.push(&search.text[range.clone()]),
                    Some(Capture::Position(at)) => output.push((at + 1).to_string().as_bytes()),
                    Some(Capture::Open(_)) => Err(call.error(UNFINISHED)),
                    None => Err(call.error("invalid capture index")),
                },
                other => output.push(&[other]),
            }?;
            rest = rest.get(percent + 2..).unwrap_or_default();
        }
        output.push(rest)?;
        (copied, from, count) = (found.end, found.end.max(found.start + 1), count + 1);
    }
    output.push(&search.text[copied..])?;
    Ok((call.lua.create_string(output.bytes)?, count))
}

/// A call's first two arguments: a text and a pattern to look for in it.
struct Search<'a> {
    call: &'a Arguments<'a>,
    text: &'a [u8],
    matcher: Matcher<'a>,
}

fn with_search<T>(call: &Arguments, may_anchor: bool, action: impl FnOnce(&mut Search) -> Result<T>) -> Result<T> {
    let (text, pattern) = (call.string(1)?.as_bytes(), call.string(2)?.as_bytes());
    if pattern.len() > MAX_PATTERN_LENGTH {
        return Err(call.error(format!("pattern is longer than {MAX_PATTERN_LENGTH} bytes")));
    }
    let should_stop = || call.state.poll().is_err();
    action(&mut Search { call, text: &text, matcher: Matcher::new(&text, &pattern, may_anchor, &should_stop) })
}

impl Search<'_> {
    fn next(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        self.matcher.search(from).map_err(|failure| match failure {
            Failure::Pattern(flaw) => self.call.error(flaw),
            Failure::Stopped => Raised::Stopped.into(),
        })
    }

    /// Those of the last match, or `otherwise` if the pattern has none.
    fn captures(&self, otherwise: Option<&Range<usize>>, most: usize) -> Result<MultiValue> {
        let whole = otherwise.filter(|_| self.matcher.captures().is_empty()).cloned().map(Capture::Text);
        let value = |capture: &Capture| match capture {
            Capture::Text(range) => self.call.lua.create_string(&self.text[range.clone()]).map(Value::String),
            Capture::Position(at) => Ok(Value::Integer(*at as i64 + 1)),
            Capture::Open(_) => Err(self.call.error(UNFINISHED)),
        };
        self.matcher.captures().iter().chain(&whole).take(most).map(value).collect()
    }
}
