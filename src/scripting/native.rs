//! What the libraries written in Rust share: argument checks, errors, and bounded output.

use std::fmt;
use std::rc::Rc;

use mlua::{Function, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use super::vm::State;

/// How deep tables may nest when they are encoded, decoded or returned.
pub const MAX_DEPTH: usize = 1000;

/// The most values that one call returns. The interpreter's own limit is 8000, some of which are in use.
pub const MAX_RESULTS: usize = 7000;

/// An error on its way from Rust into a script.
#[derive(Debug, thiserror::Error)]
pub enum Raised {
    /// An error reply, code included. Scripts see a table with an `err` field.
    #[error("{}", .0.escape_ascii())]
    Reply(Vec<u8>),
    /// Scripts see a string that starts with their position.
    #[error("{0}")]
    Message(String),
    /// The host ended the script. It cannot be caught.
    #[error("the script was stopped")]
    Stopped,
}

impl From<Raised> for mlua::Error {
    fn from(raised: Raised) -> Self {
        mlua::Error::external(raised)
    }
}

impl Raised {
    /// Recovers what was raised from the layers that the binding puts around it.
    pub fn from_error(error: &mlua::Error) -> Raised {
        match (error, error.downcast_ref()) {
            (mlua::Error::CallbackError { cause, .. }, _) => Raised::from_error(cause),
            (_, Some(Raised::Reply(reply))) => Raised::Reply(reply.clone()),
            (_, Some(Raised::Stopped)) => Raised::Stopped,
            (mlua::Error::MemoryError(_), _) => Raised::Message(OUT_OF_MEMORY.into()),
            (mlua::Error::StackError, _) => Raised::Message("too many arguments or results".into()),
            (mlua::Error::RuntimeError(text) | mlua::Error::SyntaxError { message: text, .. }, _) => {
                Raised::Message(text.split("\nstack traceback:").next().unwrap_or_default().into())
            }
            _ => Raised::Message(error.to_string()),
        }
    }
}

/// Lua's own words for it.
pub const OUT_OF_MEMORY: &str = "not enough memory";

/// The chunk name and line of the innermost frame of a script's own code.
pub fn position(lua: &Lua) -> Option<(String, usize)> {
    (0..16).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            let line = frame.current_line()?;
            let chunk = frame.source().short_src?;
            (chunk != super::vm::SANDBOX).then(|| (chunk.into_owned(), line))
        })?
    })
}

/// An error as Lua's own libraries raise it.
pub fn error_here(lua: &Lua, message: impl fmt::Display) -> mlua::Error {
    let prefix = position(lua).map(|(chunk, line)| format!("{chunk}:{line}: ")).unwrap_or_default();
    Raised::Message(format!("{prefix}{message}")).into()
}

/// A value's type as Lua names it.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) | Value::Error(_) => "userdata",
        other => other.type_name(),
    }
}

/// The binding presents whole numbers as integers, though Lua 5.1 has only floats.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(whole) => Some(whole as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// The arguments of one call from a script. Positions count from 1, as in error messages.
pub struct Arguments<'a> {
    pub lua: &'a Lua,
    pub state: &'a Rc<State>,
    pub values: MultiValue,
    function: &'static str,
}

impl Arguments<'_> {
    pub fn get(&self, position: usize) -> &Value {
        self.values.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        let value = self.get(position);
        match as_number(value) {
            Some(number) => Ok(number),
            None => self.lua.coerce_number(value.clone())?.ok_or_else(|| self.wrong_type(position, "number")),
        }
    }

    pub fn integer(&self, position: usize) -> Result<i64> {
        Ok(self.number(position)? as i64)
    }

    pub fn optional_integer(&self, position: usize) -> Result<Option<i64>> {
        if self.get(position).is_nil() { Ok(None) } else { self.integer(position).map(Some) }
    }

    pub fn string(&self, position: usize) -> Result<LuaString> {
        self.lua.coerce_string(self.get(position).clone())?.ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub fn bad(&self, position: usize, reason: impl fmt::Display) -> mlua::Error {
        // Lua does not count the receiver of a method. The function may be behind a wrapper in the sandbox.
        let is_method = |frame: &mlua::debug::Debug| {
            let names = frame.names();
            names.name_what == Some("method") && names.name.is_some_and(|name| name == self.function)
        };
        let receivers = (0..2).any(|level| self.lua.inspect_stack(level, is_method) == Some(true));
        let position = position.saturating_sub(receivers.into());
        self.error(format_args!("bad argument #{position} to '{}' ({reason})", self.function))
    }

    pub fn error(&self, message: impl fmt::Display) -> mlua::Error {
        error_here(self.lua, message)
    }

    fn wrong_type(&self, position: usize, expected: &str) -> mlua::Error {
        let got = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {got}"))
    }
}

/// A table of functions under construction.
pub struct Module<'a> {
    pub table: Table,
    lua: &'a Lua,
    state: &'a Rc<State>,
}

impl<'a> Module<'a> {
    pub fn new(lua: &'a Lua, state: &'a Rc<State>) -> Result<Self> {
        Ok(Module { table: lua.create_table()?, lua, state })
    }

    pub fn define<R: IntoLuaMulti>(
        &self,
        function: &'static str,
        body: impl Fn(Arguments) -> Result<R> + 'static,
    ) -> Result<()> {
        let state = self.state.clone();
        let defined: Function =
            self.lua.create_function(move |lua, values| body(Arguments { lua, state: &state, values, function }))?;
        self.table.raw_set(function, defined)
    }
}

/// Keeps an output within the memory limit, and lets the script be stopped while the output grows.
pub struct Budget<'a> {
    state: &'a State,
    checks: u32,
}

impl<'a> Budget<'a> {
    pub fn new(state: &'a State) -> Self {
        Budget { state, checks: 0 }
    }

    pub fn check(&mut self, size: usize) -> Result<()> {
        self.checks = self.checks.wrapping_add(1);
        if self.checks.is_multiple_of(4096) {
            self.state.poll()?;
        }
        if size > self.state.memory_limit.get() {
            return Err(Raised::Message(OUT_OF_MEMORY.into()).into());
        }
        Ok(())
    }
}

/// Bytes produced for a script, on a [`Budget`].
pub struct Output<'a> {
    pub bytes: Vec<u8>,
    budget: Budget<'a>,
}

impl<'a> Output<'a> {
    pub fn new(state: &'a State) -> Self {
        Output { bytes: Vec::new(), budget: Budget::new(state) }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.budget.check(self.bytes.len() + bytes.len())?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }
}
