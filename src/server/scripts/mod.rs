//! The script and function commands, over the engine in [`crate::scripting`].
//!
//! Replicas get a script's writes, never the script's run. They also get the script itself, once, as `SCRIPT LOAD`, so
//! that `EVALSHA` goes on working after a failover.

mod functions;
mod running;

use super::run::Gate;
use super::{ClientKey, Server};
use crate::commands::row::*;
use crate::commands::{Area, Command, Error, Outcome, integer, is};
use crate::scripting::{self, Libraries, Sha};

#[derive(Default)]
pub struct Scripts {
    cache: scripting::Scripts,
    libraries: Libraries,
    running: Option<running::Running>,
}

impl Scripts {
    /// The fields of `INFO memory`.
    pub fn statistics(&self) -> [(&'static str, usize); 8] {
        let (scripts, functions) = (self.cache.used_memory(), self.libraries.used_memory());
        let library_bytes: usize = self.libraries.iter().map(|library| library.source.len()).sum();
        [
            ("used_memory_lua", scripts),
            ("used_memory_vm_eval", scripts),
            ("used_memory_vm_functions", functions),
            ("used_memory_vm_total", scripts + functions),
            ("used_memory_scripts", self.cache.source_bytes() + library_bytes),
            ("number_of_cached_scripts", self.cache.sources().len()),
            ("number_of_functions", self.libraries.function_count()),
            ("number_of_libraries", self.libraries.iter().len()),
        ]
    }
}

impl Server {
    pub(super) fn script_command(
        &mut self,
        key: ClientKey,
        area: Area,
        command: &'static Command,
        args: &[&[u8]],
    ) -> Outcome {
        match area {
            Area::RunScript => self.find_and_run(key, command, args),
            Area::Function => self.function_command(key, command, args),
            _ => self.cache_command(key, command, args),
        }
    }

    /// The command's flags, narrowed or widened by what its script declares.
    pub(super) fn script_flags(&mut self, command: &Command, args: &[&[u8]]) -> Flags {
        let Scripts { cache, libraries, .. } = &self.scripts;
        let declared = match command.name {
            "eval" | "eval_ro" => scripting::Scripts::flags_in(args[1]),
            "evalsha" | "evalsha_ro" => Sha::parse(args[1]).and_then(|sha| cache.find(sha)?.flags),
            "fcall" | "fcall_ro" => libraries.find(args[1]).and_then(|function| function.flags),
            _ => return command.flags,
        };
        let may_write = !command.has(READONLY);
        let flags = command.flags & !STALE;
        let Some(declared) = declared else {
            // A script cannot wait at its first write, so one that may write waits before it starts.
            return if may_write && matches!(self.write_gate(false), Gate::Wait) { flags | WRITE } else { flags };
        };
        let flags = if declared.allow_stale() { flags | STALE } else { flags };
        match (may_write && !declared.no_writes(), declared.allow_oom()) {
            (true, true) => flags | WRITE,
            (true, false) => flags | WRITE | DENY_OOM,
            (false, _) => flags & !MAY_REPLICATE,
        }
    }

    /// The sources of the libraries and of the cached scripts, for a snapshot.
    pub(super) fn script_sources(&self) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
        let libraries = self.scripts.libraries.iter().map(|library| library.source.to_vec());
        (libraries.collect(), self.scripts.cache.sources().map(|source| source.to_vec()).collect())
    }

    /// Replaces the libraries with a snapshot's, and adds its scripts to the cache. Nothing changes if it fails.
    pub(super) fn install_scripts(&mut self, libraries: &[Vec<u8>], scripts: &[Vec<u8>]) -> Result<(), String> {
        let (mut installed, limit) = (Libraries::default(), self.lua_memory_limit());
        for source in libraries {
            installed.load(source, false, None, limit)?;
        }
        self.scripts.libraries = installed;
        scripts.iter().for_each(|source| self.adopt_script(source));
        Ok(())
    }

    /// Caches a script that came with the data. Losing it costs a client one `NOSCRIPT`, which is no reason to stop.
    fn adopt_script(&mut self, source: &[u8]) {
        if let Err(error) = self.scripts.cache.load(source, false, self.lua_memory_limit()) {
            tracing::warn!("a stored or replicated script was not cached: {error}");
        }
    }

    fn lua_memory_limit(&self) -> usize {
        self.config.lua_memory_limit as usize
    }

    fn find_and_run(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> Outcome {
        self.feed_monitors(key, command, args, self.clients[key].db);
        let limit = self.lua_memory_limit();
        let (program, key_count) = if command.name.starts_with("fcall") {
            let function = self.scripts.libraries.prepare(args[1], limit)?;
            (function, key_count(integer(args[2]).map_err(|_| "ERR Bad number of keys provided")?, args)?)
        } else {
            let given =
                command.name.starts_with("evalsha").then(|| Sha::parse(args[1]).ok_or(NO_SUCH_SCRIPT)).transpose()?;
            let key_count = key_count(integer(args[2])?, args)?;
            let sha = given.map_or_else(|| self.scripts.cache.load(args[1], false, limit), Ok)?;
            let script = self.scripts.cache.prepare(sha, limit)?.ok_or(NO_SUCH_SCRIPT)?;
            self.replicate_script(key, sha);
            (script, key_count)
        };
        self.run_program(key, command, args, &program, key_count)
    }

    /// Whether the cache's changes can go into the stream now, and anyone who could take over would get them.
    fn shares_script_cache(&mut self) -> bool {
        (self.managed.is_some() || self.has_resumable_replicas())
            && self.may_extend_stream()
            && matches!(self.write_gate(false), Gate::Open)
    }

    /// A script that cannot be sent now is sent when it is next used.
    fn replicate_script(&mut self, key: ClientKey, sha: Sha) {
        if self.shares_script_cache()
            && !self.scripts.cache.is_replicated(sha)
            && let Some(source) = self.scripts.cache.mark_replicated(sha)
        {
            self.propagate(key, &[b"SCRIPT", b"LOAD", &source]);
        }
    }

    fn cache_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        match (command.name, &args[2..]) {
            ("load", [source]) if key == ClientKey::REPLAY => self.adopt_script(source),
            ("load", [source]) => {
                let sha = self.scripts.cache.load(source, true, self.lua_memory_limit())?;
                self.replicate_script(key, sha);
                self.clients[key].out.bulk(sha.as_bytes());
                return Ok(());
            }
            ("exists", names) => {
                let (cache, out) = (&self.scripts.cache, &mut self.clients[key].out);
                out.array(names.len());
                names.iter().for_each(|name| out.flag(Sha::parse(name).is_some_and(|sha| cache.find(sha).is_some())));
                return Ok(());
            }
            ("flush", mode) if mode.len() <= 1 && mode.iter().all(|mode| is_flush_mode(mode)) => {
                self.scripts.cache = Default::default();
                if self.shares_script_cache() {
                    self.propagate(key, args);
                }
            }
            ("flush", _) => return Err("ERR SCRIPT FLUSH only support SYNC|ASYNC option".into()),
            ("kill", _) => self.kill_running(false)?,
            (_, [mode]) if is(mode, "no") => {}
            _ => return Err("ERR There is no Lua debugger; SCRIPT DEBUG takes only NO".into()),
        }
        self.clients[key].out.ok();
        Ok(())
    }
}

const NO_SUCH_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn is_flush_mode(word: &[u8]) -> bool {
    is(word, "sync") || is(word, "async")
}

fn key_count(given: i64, args: &[&[u8]]) -> Outcome<usize> {
    match usize::try_from(given) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err("ERR Number of keys can't be greater than number of args".into()),
        Err(_) => Err("ERR Number of keys can't be negative".into()),
    }
}
