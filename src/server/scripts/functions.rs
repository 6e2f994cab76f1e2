//! The `FUNCTION` command.

use std::time::Duration;

use super::is_flush_mode;
use crate::commands::row::WRITE;
use crate::commands::{Command, Outcome, glob, is, lossy, subcommand_usage};
use crate::rdb::payload;
use crate::resp::Reply;
use crate::scripting::{Libraries, Library};
use crate::server::{ClientKey, Server};

const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);

impl Server {
    pub(super) fn function_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        // What the primary loaded in time must load here too, however slowly.
        let time_limit = (key != ClientKey::REPLAY).then_some(LOAD_TIME_LIMIT);
        let memory_limit = self.lua_memory_limit();
        let (libraries, out) = (&mut self.scripts.libraries, &mut self.clients[key].out);
        match (command.name, &args[2..]) {
            ("load", [options @ .., source]) => {
                if let Some(unknown) = options.iter().find(|option| !is(option, "replace")) {
                    return Err(format!("ERR Unknown option given: {}", lossy(unknown)).into());
                }
                out.bulk(libraries.load(source, !options.is_empty(), time_limit, memory_limit)?);
            }
            ("restore", [dump, policy @ ..]) if policy.len() <= 1 => {
                *libraries = restored(libraries, dump, policy.first().copied(), time_limit, memory_limit)?;
                out.ok();
            }
            ("delete", [name]) => libraries.delete(name).then(|| out.ok()).ok_or("ERR Library not found")?,
            ("flush", [mode]) if !is_flush_mode(mode) => {
                return Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into());
            }
            ("flush", [] | [_]) => {
                *libraries = Libraries::default();
                out.ok();
            }
            ("dump", _) => out.bulk(payload::encode_functions(libraries.iter().map(|library| &*library.source))),
            ("list", options) => list(libraries, options, out)?,
            ("stats", _) => self.function_stats(key)?,
            ("kill", _) => self.kill_running(true).map(|()| self.clients[key].out.ok())?,
            _ => return Err(subcommand_usage(args)),
        }
        if command.has(WRITE) {
            let only_adds = command.name == "load" && args.len() == 3;
            if !only_adds {
                self.scripts.libraries.collect_garbage();
            }
            self.context.dirty += 1;
            self.propagate(key, args);
        }
        Ok(())
    }

    fn function_stats(&mut self, key: ClientKey) -> Outcome {
        let (libraries, out) = (&self.scripts.libraries, &mut self.clients[key].out);
        out.map(2);
        out.bulk("running_script");
        match &self.scripts.running {
            None => out.null(),
            Some(running) if !running.is_function => return Err(running.busy_error().into()),
            Some(running) => {
                out.map(3);
                ["name", &running.name, "command"].into_iter().for_each(|word| out.bulk(word));
                out.bulks(&running.request);
                out.bulk("duration_ms");
                out.integer(running.started.elapsed().as_millis());
            }
        }
        out.bulk("engines");
        out.map(1);
        out.bulk("LUA");
        out.map(2);
        for (field, count) in
            [("libraries_count", libraries.iter().len()), ("functions_count", libraries.function_count())]
        {
            out.bulk(field);
            out.integer(count);
        }
        Ok(())
    }
}

fn restored(
    current: &Libraries,
    dump: &[u8],
    policy: Option<&[u8]>,
    time_limit: Option<Duration>,
    memory_limit: usize,
) -> Outcome<Libraries> {
    let policy = policy.map_or(b"append".into(), <[u8]>::to_ascii_lowercase);
    let mut libraries = match &policy[..] {
        b"flush" => Libraries::default(),
        b"append" | b"replace" => current.clone(),
        _ => return Err("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.".into()),
    };
    let sources = payload::decode_functions(dump).map_err(|error| format!("ERR {error}"))?;
    // The old libraries go first, since a function may have moved from one to another.
    for source in &sources {
        let name = Libraries::name_in(source)?;
        if libraries.delete(name.as_bytes()) && policy != b"replace" {
            return Err(format!("ERR Library {name} already exists").into());
        }
    }
    for source in &sources {
        libraries.load(source, false, time_limit, memory_limit)?;
    }
    Ok(libraries)
}

fn list(libraries: &Libraries, mut options: &[&[u8]], out: &mut Reply) -> Outcome {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(option) = options.split_off_first() {
        if is(option, "withcode") && !with_code {
            with_code = true;
        } else if is(option, "libraryname") && pattern.is_none() {
            pattern = Some(options.split_off_first().ok_or("ERR library name argument was not given")?);
        } else {
            return Err(format!("ERR Unknown argument {}", lossy(option)).into());
        }
    }
    let pattern = glob(&pattern.map_or(b"*".into(), |it| it.to_ascii_lowercase()))?;
    let is_wanted = |library: &&Library| pattern.matches(library.name.to_ascii_lowercase().as_bytes());
    out.array(libraries.iter().filter(is_wanted).count());
    for library in libraries.iter().filter(is_wanted) {
        out.map(3 + usize::from(with_code));
        ["library_name", &library.name, "engine", "LUA", "functions"].into_iter().for_each(|word| out.bulk(word));
        out.array(library.functions.len());
        for (function, description) in &library.functions {
            out.map(3);
            ["name", &function.name, "description"].into_iter().for_each(|word| out.bulk(word));
            out.optional_bulk(description.as_ref());
            out.bulk("flags");
            let flags = function.flags.unwrap_or_default();
            out.set(flags.names().count());
            flags.names().for_each(|name| out.status(name));
        }
        if with_code {
            out.bulk("library_code");
            out.bulk(&library.source);
        }
    }
    Ok(())
}
