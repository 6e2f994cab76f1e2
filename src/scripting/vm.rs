//! One sandboxed interpreter, and running a program in it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, RegistryKey, Result, StdLib, Table, Value, VmState};

use super::libraries::Registration;
use super::loan::Loan;
use super::native::{Module, OUT_OF_MEMORY, Raised, position};
use super::{Flags, Host, bit, cjson, cmsgpack, convert, libraries, patterns, random, redis, stack, struct_library};
use crate::resp::Reply;

/// The chunk name of `sandbox.lua`.
pub const SANDBOX: &str = "sandbox";

/// The lexer counts in 32 bits; this keeps it far from that, and bounds how long a compilation stalls the server.
const MAX_SOURCE_SIZE: usize = 64 << 20;
const INSTRUCTIONS_PER_POLL: u32 = 10_000;
const RUNS_PER_COLLECTION_STEP: u32 = 16;
/// A run that leaves this much more behind is followed by a full collection, so that garbage causes no eviction.
const GARBAGE_WORTH_COLLECTING: usize = 4 << 20;
/// No byte of a reply becomes more than this many in the interpreter's heap.
const MAX_EXPANSION: usize = 64;

/// What native functions know of the current run.
#[derive(Default)]
pub struct State {
    pub memory_limit: Cell<usize>,
    /// Whether `redis.call` gets RESP3 replies.
    pub resp3: Cell<bool>,
    pub json: Cell<cjson::Settings>,
    /// `Some` while a library loads.
    pub registrations: RefCell<Option<Vec<Registration>>>,
    /// Kept between calls to `redis.call` for its allocation.
    pub reply: Cell<Reply>,
    host: Loan<dyn Host>,
    deadline: Cell<Option<Instant>>,
    stopped: Cell<bool>,
    failed_at: RefCell<Option<(String, usize)>>,
}

impl State {
    pub fn with_host<R>(&self, action: impl FnOnce(&mut dyn Host) -> R) -> Result<R> {
        let absent = || Raised::Reply("ERR commands can only be called while a script runs".into()).into();
        self.host.with(|host| action(host)).ok_or_else(absent)
    }

    /// Runs `make`, which turns `bytes` of a reply into Lua values. Under a memory limit the binding wraps each of its
    /// steps in a protected call, so the limit is lifted where the values are sure to fit.
    pub fn make_values<R>(&self, lua: &Lua, bytes: usize, make: impl FnOnce() -> Result<R>) -> Result<R> {
        let limit = self.memory_limit.get();
        if lua.used_memory().saturating_add(bytes.saturating_mul(MAX_EXPANSION)) > limit / 2 {
            return make();
        }
        lua.set_memory_limit(0)?;
        let values = make();
        lua.set_memory_limit(limit)?;
        values
    }

    /// Fails once the script has to end.
    pub fn poll(&self) -> Result<()> {
        let stop = self.stopped.get()
            || self.deadline.get().is_some_and(|deadline| Instant::now() > deadline)
            || self.host.with(|host| host.should_stop()) == Some(true);
        self.stopped.set(stop);
        if stop { Err(Raised::Stopped.into()) } else { Ok(()) }
    }

    fn begin_run(&self) {
        self.resp3.set(false);
        self.json.take();
        self.stopped.set(false);
        self.failed_at.take();
    }
}

pub struct Vm {
    lua: Lua,
    state: Rc<State>,
    environment: Table,
    run_script: Function,
    run_function: Function,
    run_library: Function,
    runs: Cell<u32>,
}

impl Vm {
    /// The interpreter in `slot`, which is made on first use: most servers never run a script.
    pub fn get_or_create(slot: &mut Option<Rc<Vm>>, memory_limit: usize) -> std::result::Result<Rc<Vm>, String> {
        let failed = |error| format!("ERR cannot start the Lua interpreter: {error}");
        let vm = match slot {
            Some(vm) => vm,
            None => slot.insert(Rc::new(Vm::new().map_err(failed)?)),
        };
        if vm.state.memory_limit.replace(memory_limit) != memory_limit {
            vm.lua.set_memory_limit(memory_limit).map_err(failed)?;
        }
        Ok(vm.clone())
    }

    fn new() -> Result<Vm> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let state = Rc::new(State::default());

        let native = sandbox_support(&lua, &state)?;
        random::define(&native)?;
        patterns::define(&native)?;
        let libraries = [
            ("redis", redis::for_scripts(&lua, &state)?),
            ("cjson", cjson::open(&lua, &state)?),
            ("cmsgpack", cmsgpack::open(&lua, &state)?),
            ("struct", struct_library::open(&lua, &state)?),
            ("bit", bit::open(&lua, &state)?),
        ];
        native.table.raw_set("libraries", lua.create_table_from(libraries)?)?;
        let load_time_redis = redis::common(&lua, &state)?;
        load_time_redis.define("register_function", libraries::register_function)?;
        native.table.raw_set("load_time_redis", load_time_redis.table)?;
        let (environment, run_script, run_function, run_library) =
            lua.load(include_str!("sandbox.lua")).set_name(format!("={SANDBOX}")).call(native.table)?;

        // Unlike a hook on one thread, this one is inherited by coroutines.
        let hooked = state.clone();
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_POLL), move |_, _| {
            hooked.poll().map(|()| VmState::Continue)
        })?;
        lua.gc_collect()?;
        Ok(Vm { lua, state, environment, run_script, run_function, run_library, runs: Cell::new(0) })
    }

    pub fn used_memory(&self) -> usize {
        self.lua.used_memory()
    }

    /// Compiles a chunk, or gives Lua's message. Functions are kept in the registry, since handles are few.
    pub fn compile(&self, source: &[u8], name: &str) -> std::result::Result<RegistryKey, String> {
        compile(&self.lua, source, name, self.environment.clone())
            .and_then(|function| self.lua.create_registry_value(function))
            .map_err(|error| {
                self.collect_garbage();
                Raised::from_error(&error).to_string()
            })
    }

    /// Runs a library's top level and returns the functions that it registered.
    pub fn load_library(
        &self,
        chunk: &RegistryKey,
        deadline: Option<Instant>,
    ) -> std::result::Result<Vec<Registration>, String> {
        self.state.begin_run();
        self.state.deadline.set(deadline);
        self.state.registrations.replace(Some(Vec::new()));
        let outcome = self.run_library.call(chunk);
        self.state.deadline.set(None);
        let registrations = self.state.registrations.take().unwrap_or_default();
        let failure = match outcome {
            Ok((true, _)) => return Ok(registrations),
            Ok((false, failure)) => failure,
            Err(error) => Value::Error(error.into()),
        };
        let reason = if self.state.stopped.get() { "ERR FUNCTION LOAD timeout".into() } else { self.describe(failure) };
        drop(registrations);
        self.collect_garbage();
        Err(String::from_utf8_lossy(&reason).into())
    }

    /// Frees everything unreachable, including functions whose keys were dropped.
    pub fn collect_garbage(&self) {
        self.lua.expire_registry_values();
        // Only a finalizer can fail, and scripts cannot make one.
        let _ = self.lua.gc_collect();
    }

    /// The error reply for a value that a script raised.
    fn describe(&self, failure: Value) -> Vec<u8> {
        let message = match failure {
            Value::Error(error) => match Raised::from_error(&error) {
                Raised::Reply(reply) => return reply,
                other => other.to_string().into(),
            },
            Value::Table(table) => match table.raw_get("err") {
                Ok(Value::String(reply)) => return reply.as_bytes().to_vec(),
                _ => "unknown error".into(),
            },
            Value::String(text) => {
                let text = text.as_bytes();
                match (without_sandbox_position(&text), &*self.state.failed_at.borrow()) {
                    (Some(rest), Some((chunk, line))) => [format!("{chunk}:{line}: ").as_bytes(), rest].concat(),
                    (rest, _) => rest.unwrap_or(&text).into(),
                }
            }
            other => other.to_string().unwrap_or_default().into(),
        };
        let hint = if message == OUT_OF_MEMORY.as_bytes() { " (see lua-memory-limit)" } else { "" };
        [b"ERR ", &message[..], hint.as_bytes()].concat()
    }
}

/// Lua's libraries blame their caller, which for a wrapped function is the sandbox.
fn without_sandbox_position(message: &[u8]) -> Option<&[u8]> {
    let rest = message.strip_prefix(SANDBOX.as_bytes())?.strip_prefix(b":")?;
    rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..].strip_prefix(b": ")
}

fn compile(lua: &Lua, source: &[u8], name: &str, environment: Table) -> Result<Function> {
    if source.len() > MAX_SOURCE_SIZE {
        return Err(Raised::Message(format!("the source is larger than {} MiB", MAX_SOURCE_SIZE >> 20)).into());
    }
    lua.load(source).set_name(name).set_mode(ChunkMode::Text).set_environment(environment).into_function()
}

/// The native functions that only `sandbox.lua` calls.
fn sandbox_support<'a>(lua: &'a Lua, state: &'a Rc<State>) -> Result<Module<'a>> {
    let native = Module::new(lua, state)?;
    native.define("stopped", |call| Ok(call.state.stopped.get()))?;
    native.define("poll", |call| call.state.poll())?;
    native.define("locate", |call| {
        call.state.failed_at.replace(position(call.lua));
        Ok(())
    })?;
    native.define("caught", |call| match call.get(1) {
        _ if call.state.stopped.get() => Err(Raised::Stopped.into()),
        Value::Error(error) => match Raised::from_error(error) {
            Raised::Reply(reply) => convert::tagged_string(call.lua, "err", &reply),
            other => call.lua.create_string(other.to_string()).map(Value::String),
        },
        Value::String(text) => match without_sandbox_position(&text.as_bytes()) {
            Some(rest) => call.lua.create_string(rest).map(Value::String),
            None => Ok(Value::String(text.clone())),
        },
        other => Ok(other.clone()),
    })?;
    native.define("compile", |call| {
        let source = call.string(1)?;
        let name = if call.get(2).is_nil() { source.clone() } else { call.string(2)? };
        let name = name.as_bytes().iter().take(80).take_while(|&&byte| byte != 0).copied().collect::<Vec<_>>();
        let environment = call.lua.unpack(call.get(3).clone())?;
        Ok(match compile(call.lua, &source.as_bytes(), &String::from_utf8_lossy(&name), environment) {
            Ok(function) => (Some(function), None),
            Err(error) => (None, Some(Raised::from_error(&error).to_string())),
        })
    })?;
    Ok(native)
}

/// A script or a function, ready to run.
#[derive(Clone)]
pub struct Program {
    /// A script's SHA-1 digest, or a function's name.
    pub name: Rc<str>,
    /// `None` for a script without a `#!` line, which is judged command by command.
    pub flags: Option<Flags>,
    pub is_function: bool,
    pub(super) code: Rc<RegistryKey>,
    pub(super) vm: Rc<Vm>,
}

impl Program {
    /// Runs the program and returns its reply, which may be an error.
    pub fn run<H: Host + 'static>(&self, host: &mut H, keys: &[&[u8]], arguments: &[&[u8]], resp3: bool) -> Reply {
        let Vm { lua, state, .. } = &*self.vm;
        state.begin_run();
        let memory_before = lua.used_memory();
        let outcome = state.host.lend(host, || self.call(keys, arguments, resp3));
        let reply = outcome.unwrap_or_else(|error| Err(Value::Error(error.into())));
        let reply = reply.unwrap_or_else(|failure| self.error_reply(failure));

        let runs = self.vm.runs.get().wrapping_add(1);
        self.vm.runs.set(runs);
        let grown = lua.used_memory() > memory_before + GARBAGE_WORTH_COLLECTING.max(memory_before);
        if grown || lua.used_memory() > state.memory_limit.get() / 2 {
            self.vm.collect_garbage();
        } else if runs.is_multiple_of(RUNS_PER_COLLECTION_STEP) {
            let _ = lua.gc_step();
        }
        reply
    }

    /// The reply, or the value that the program raised.
    fn call(&self, keys: &[&[u8]], arguments: &[&[u8]], resp3: bool) -> Result<std::result::Result<Reply, Value>> {
        let Vm { lua, state, run_function, run_script, .. } = &*self.vm;
        let run = if self.is_function { run_function } else { run_script };
        let (succeeded, result) = stack::call_with_lists(lua, run, &self.code, [keys, arguments])?;
        if !succeeded {
            return Ok(Err(result));
        }
        convert::to_reply(state, &result, resp3).map(Ok)
    }

    fn error_reply(&self, failure: Value) -> Reply {
        let state = &self.vm.state;
        let mut message = match state.stopped.get() {
            true => "ERR Script killed by user with SCRIPT KILL...".into(),
            false => self.vm.describe(failure),
        };
        message.extend(format!(" script: {}", self.name).bytes());
        if let Some((chunk, line)) = state.failed_at.take() {
            message.extend(format!(", on @{chunk}:{line}").bytes());
        }
        message.push(b'.');
        let mut reply = Reply::default();
        reply.error(message);
        reply
    }
}
