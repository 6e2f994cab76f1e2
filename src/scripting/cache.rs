//! The script cache, by SHA-1 digest.
//!
//! A script that a client loaded with `SCRIPT LOAD` stays until `SCRIPT FLUSH`. The others, which came with `EVAL` or
//! from a primary, are dropped when there are too many, least recently used first: some applications put their
//! arguments into the source and never send the same script twice.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::flags::{self, Flags};
use super::vm::{Program, Vm};

const MAX_EVICTABLE_SCRIPTS: usize = 10_000;
/// Evictable sources may take this fraction of the memory limit, which leaves room for their compiled form.
const EVICTABLE_SHARE: usize = 16;

/// A digest in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Sha {
        let digest = sha1_smol::Sha1::from(source).digest().bytes();
        Sha(std::array::from_fn(|index| {
            b"0123456789abcdef"[usize::from(digest[index / 2] >> (4 - index % 2 * 4) & 15)]
        }))
    }

    pub fn parse(text: &[u8]) -> Option<Sha> {
        let mut digits = <[u8; 40]>::try_from(text).ok()?;
        digits.make_ascii_lowercase();
        Some(Sha(digits))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

struct Script {
    source: Arc<[u8]>,
    program: Program,
    pinned: bool,
    last_used: u64,
    replicated: bool,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    scripts: usize,
    bytes: usize,
}

#[derive(Default)]
pub struct Scripts {
    vm: Option<Rc<Vm>>,
    by_sha: HashMap<Sha, Script, ahash::RandomState>,
    clock: u64,
    evictable: Tally,
    pinned_bytes: usize,
}

impl Scripts {
    /// Compiles and caches a script unless it is known, or gives the error reply. A pinned script is never evicted.
    pub fn load(&mut self, source: &[u8], pin: bool, memory_limit: usize) -> Result<Sha, String> {
        let sha = Sha::of(source);
        let known = self.by_sha.get(&sha).map(|script| script.pinned);
        if pin && known != Some(true) && self.pinned_bytes + source.len() > memory_limit {
            return Err("ERR The script cache has reached lua-memory-limit; SCRIPT FLUSH empties it".into());
        }
        if known.is_none() {
            self.make_room(source.len(), memory_limit);
            let (flags, body) = flags::split_script(source)?;
            let vm = Vm::get_or_create(&mut self.vm, memory_limit)?;
            let code = vm.compile(body, "@user_script");
            let code = code.map_err(|why| format!("ERR Error compiling script (new function): {why}"))?.into();
            let name = String::from_utf8_lossy(sha.as_bytes()).into();
            let program = Program { name, flags, is_function: false, code, vm };
            let script = Script { source: source.into(), program, pinned: false, last_used: 0, replicated: false };
            self.by_sha.insert(sha, script);
            self.evictable.scripts += 1;
            self.evictable.bytes += source.len();
        }
        if let Some(script) = self.touch(sha)
            && pin
            && !std::mem::replace(&mut script.pinned, true)
        {
            self.evictable.scripts -= 1;
            self.evictable.bytes -= source.len();
            self.pinned_bytes += source.len();
        }
        Ok(sha)
    }

    fn touch(&mut self, sha: Sha) -> Option<&mut Script> {
        let script = self.by_sha.get_mut(&sha)?;
        self.clock += 1;
        script.last_used = self.clock;
        Some(script)
    }

    /// Evicts down to half the bounds, so that the sort is paid for rarely.
    fn make_room(&mut self, bytes: usize, memory_limit: usize) {
        let max_bytes = memory_limit / EVICTABLE_SHARE;
        if self.evictable.scripts < MAX_EVICTABLE_SCRIPTS && self.evictable.bytes + bytes <= max_bytes {
            return;
        }
        let mut oldest_first: Vec<_> = self.by_sha.iter().filter(|(_, script)| !script.pinned).collect();
        oldest_first.sort_unstable_by_key(|(_, script)| script.last_used);
        for (sha, size) in oldest_first.iter().map(|(sha, script)| (**sha, script.source.len())).collect::<Vec<_>>() {
            if self.evictable.scripts <= MAX_EVICTABLE_SCRIPTS / 2 && self.evictable.bytes <= max_bytes / 2 {
                break;
            }
            self.by_sha.remove(&sha);
            self.evictable.scripts -= 1;
            self.evictable.bytes -= size;
        }
        // Replicas evict too, without knowing which scripts are in use. So those are sent again.
        self.by_sha.values_mut().for_each(|script| script.replicated = false);
        if let Some(vm) = &self.vm {
            vm.collect_garbage();
        }
    }

    /// The script, ready to run under the given limit.
    pub fn prepare(&mut self, sha: Sha, memory_limit: usize) -> Result<Option<Program>, String> {
        let Some(program) = self.touch(sha).map(|script| script.program.clone()) else { return Ok(None) };
        Vm::get_or_create(&mut self.vm, memory_limit)?;
        Ok(Some(program))
    }

    pub fn is_replicated(&self, sha: Sha) -> bool {
        self.by_sha.get(&sha).is_some_and(|script| script.replicated)
    }

    /// Returns the script's source, which the caller must send to replicas.
    pub fn mark_replicated(&mut self, sha: Sha) -> Option<Arc<[u8]>> {
        let script = self.by_sha.get_mut(&sha)?;
        script.replicated = true;
        Some(script.source.clone())
    }

    pub fn find(&self, sha: Sha) -> Option<&Program> {
        self.by_sha.get(&sha).map(|script| &script.program)
    }

    /// The flags in a script's `#!` line, if it has a valid one.
    pub fn flags_in(source: &[u8]) -> Option<Flags> {
        flags::split_script(source).ok()?.0
    }

    pub fn sources(&self) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        self.by_sha.values().map(|script| &script.source)
    }

    pub fn source_bytes(&self) -> usize {
        self.evictable.bytes + self.pinned_bytes
    }

    /// The size of the interpreter's heap.
    pub fn used_memory(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_memory())
    }
}
