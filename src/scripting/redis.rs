//! The `redis` table: a script's way to the server.

use std::rc::Rc;

use mlua::{Lua, Result, Table, Value};

use super::native::{Arguments, Module, OUT_OF_MEMORY, Output, Raised, as_number};
use super::stack::Words;
use super::vm::State;
use super::{convert, number};

const MAX_LOG_LINE: usize = 1024;
const KEPT_REPLY_BYTES: usize = 16 * 1024;

/// What is available both to running scripts and to a library that is loading.
pub fn common<'a>(lua: &'a Lua, state: &'a Rc<State>) -> Result<Module<'a>> {
    let redis = Module::new(lua, state)?;
    redis.define("log", log)?;
    for (level, name) in ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].into_iter().enumerate() {
        redis.table.raw_set(name, level)?;
    }
    let version = crate::commands::REDIS_VERSION;
    let parts = version.split('.').map(|part| part.parse().unwrap_or(0));
    redis.table.raw_set("REDIS_VERSION", version)?;
    redis.table.raw_set("REDIS_VERSION_NUM", parts.fold(0, |number, part: u32| number << 8 | part))?;
    Ok(redis)
}

pub fn for_scripts(lua: &Lua, state: &Rc<State>) -> Result<Table> {
    let redis = common(lua, state)?;
    let (for_call, for_pcall) = (state.clone(), state.clone());
    redis.table.raw_set("call", lua.create_function(move |lua, words| call(lua, &for_call, words))?)?;
    let pcall = move |lua: &Lua, words| {
        call(lua, &for_pcall, words).or_else(|error| match Raised::from_error(&error) {
            Raised::Reply(reply) => convert::tagged_string(lua, "err", &reply),
            _ => Err(error),
        })
    };
    redis.table.raw_set("pcall", lua.create_function(pcall)?)?;
    redis.define("acl_check_cmd", |Arguments { state, values, .. }| {
        let allowed = with_command(state, Words::Other(values), |host, command| host.may_call(command))?;
        allowed.ok_or_else(|| refusal("Invalid command passed to redis.acl_check_cmd()"))
    })?;
    redis.define("sha1hex", |arguments| {
        expect_one(&arguments, "wrong number of arguments")?;
        let text = arguments.lua.coerce_string(arguments.get(1).clone())?;
        let digest = text.map_or_else(sha1_smol::Sha1::new, |text| sha1_smol::Sha1::from(&*text.as_bytes()));
        Ok(digest.hexdigest())
    })?;
    redis.define("status_reply", |arguments| tagged_reply(&arguments, "ok", <[u8]>::to_vec))?;
    redis.define("error_reply", |arguments| tagged_reply(&arguments, "err", with_error_code))?;
    redis.define("setresp", |arguments| {
        expect_one(&arguments, "redis.setresp() requires one argument.")?;
        arguments.state.resp3.set(match arguments.integer(1) {
            Ok(2) => false,
            Ok(3) => true,
            _ => return Err(refusal("RESP version must be 2 or 3.")),
        });
        Ok(())
    })?;

    // Every write is replicated, whatever a script asks for: a replica that lacked some could not replace its primary.
    redis.define("replicate_commands", |_| Ok(true))?;
    redis.define("set_repl", |arguments| {
        expect_one(&arguments, "redis.set_repl() requires two arguments.")?;
        match arguments.integer(1) {
            Ok(0..=3) => Ok(()),
            _ => Err(refusal("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
        }
    })?;
    for (name, flags) in [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)] {
        redis.table.raw_set(name, flags)?;
    }

    // These do the same in Redis outside a debugging session.
    redis.define("breakpoint", |_| Ok(false))?;
    redis.define("debug", |_| Ok(()))?;
    Ok(redis.table)
}

/// An error reply raised by a function of this table.
pub fn refusal(message: &str) -> mlua::Error {
    Raised::Reply(format!("ERR {message}").into()).into()
}

fn expect_one(arguments: &Arguments, complaint: &str) -> Result<()> {
    if arguments.values.len() == 1 { Ok(()) } else { Err(refusal(complaint)) }
}

fn call(lua: &Lua, state: &State, words: Words) -> Result<Value> {
    // A loop of slow commands takes few instructions, so the hook alone would come too rarely.
    state.poll()?;
    let mut reply = state.reply.take();
    reply.set_resp3(state.resp3.get());
    reply.set_ceiling(Some(state.memory_limit.get()));
    with_command(state, words, |host, command| host.call(command, &mut reply))?;
    let value = match reply.bytes() {
        _ if reply.is_overflowing() => Err(Raised::Message(OUT_OF_MEMORY.into()).into()),
        [b'-', error @ ..] => Err(Raised::Reply(error.trim_ascii_end().into()).into()),
        mut bytes @ [b':', ..] => convert::from_reply(lua, &mut bytes, &|| state.poll()),
        mut bytes => state.make_values(lua, bytes.len(), || convert::from_reply(lua, &mut bytes, &|| state.poll())),
    };
    reply.truncate(0);
    reply.shrink_to(KEPT_REPLY_BYTES);
    state.reply.set(reply);
    value
}

fn with_command<R>(state: &State, words: Words, action: impl FnOnce(&mut dyn super::Host, &[&[u8]]) -> R) -> Result<R> {
    let values = match words {
        Words::Short(words) => return words.with_slices(|command| state.with_host(|host| action(host, command))),
        Words::Other(values) => values,
    };
    if values.is_empty() {
        return Err(refusal("Please specify at least one argument for this redis lib call"));
    }
    let mut text = Output::new(state);
    let mut ranges = Vec::with_capacity(values.len());
    for value in values {
        let start = text.bytes.len();
        match (&value, as_number(&value)) {
            (Value::String(string), _) => text.push(&string.as_bytes())?,
            (_, Some(number)) => text.push(number::format(number, 17).as_bytes())?,
            _ => return Err(refusal("Lua redis lib command arguments must be strings or integers")),
        }
        ranges.push(start..text.bytes.len());
    }
    let command: Vec<_> = ranges.into_iter().map(|range| &text.bytes[range]).collect();
    state.with_host(|host| action(host, &command))
}

fn tagged_reply(arguments: &Arguments, tag: &str, adjust: fn(&[u8]) -> Vec<u8>) -> Result<Value> {
    match (arguments.values.len(), arguments.get(1)) {
        (1, Value::String(text)) => convert::tagged_string(arguments.lua, tag, &adjust(&text.as_bytes())),
        _ => convert::tagged_string(arguments.lua, "err", b"ERR wrong number or type of arguments"),
    }
}

/// The first of several words is taken for the code.
fn with_error_code(message: &[u8]) -> Vec<u8> {
    let message = message.strip_prefix(b"-").unwrap_or(message);
    let end = message.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    let code: &[u8] = if message.contains(&b' ') { b"" } else { b"ERR " };
    [code, &message[..end]].concat()
}

fn log(arguments: Arguments) -> Result<()> {
    if arguments.values.len() < 2 {
        return Err(refusal("redis.log() requires two arguments or more."));
    }
    let level = arguments.integer(1).map_err(|_| refusal("First argument must be a number (log level)."))?;
    let mut line = Vec::new();
    for value in arguments.values.iter().skip(1) {
        if let Some(text) = arguments.lua.coerce_string(value.clone())? {
            let separator = (!line.is_empty()).then_some(&b' ');
            let room = MAX_LOG_LINE - line.len();
            line.extend(separator.into_iter().chain(text.as_bytes().iter()).take(room));
        }
    }
    // A script must not be able to forge a line of the log.
    let line = String::from_utf8_lossy(&line).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("script: {line}"),
        1 => tracing::debug!("script: {line}"),
        2 => tracing::info!("script: {line}"),
        3 => tracing::warn!("script: {line}"),
        _ => return Err(refusal("Invalid debug level.")),
    }
    Ok(())
}
