//! Function libraries, as `FUNCTION LOAD` defines them.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlua::{Table, Value};

use super::flags::{Flags, Shebang};
use super::native::Arguments;
use super::redis::refusal;
use super::vm::{Program, Vm};

const MAX_FUNCTIONS_PER_LIBRARY: usize = 10_000;
const MAX_NAME_LENGTH: usize = 1024;
const MAX_DESCRIPTION_LENGTH: usize = 16 << 10;
const BAD_NAME: &str =
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

pub struct Library {
    pub name: String,
    pub source: Arc<[u8]>,
    /// Each function with its description.
    pub functions: Vec<(Program, Option<Vec<u8>>)>,
}

/// Every library of a server. A clone is cheap and independent, so several changes are made atomic by making them on a
/// clone.
#[derive(Clone, Default)]
pub struct Libraries {
    vm: Option<Rc<Vm>>,
    by_name: BTreeMap<String, Rc<Library>>,
    /// By lower-case name.
    functions: HashMap<Vec<u8>, Program>,
}

impl Libraries {
    /// Adds a library and returns its name, or gives the error reply and changes nothing.
    pub fn load(
        &mut self,
        source: &[u8],
        replace: bool,
        time_limit: Option<Duration>,
        memory_limit: usize,
    ) -> Result<String, String> {
        let (name, body) = read_header(source)?;
        let old = self.by_name.get(&name).cloned();
        if old.is_some() && !replace {
            return Err(format!("ERR Library '{name}' already exists"));
        }
        let vm = Vm::get_or_create(&mut self.vm, memory_limit)?;
        let chunk = vm.compile(body, "@user_function").map_err(|why| format!("ERR Error compiling function: {why}"))?;
        let registrations = vm
            .load_library(&chunk, time_limit.map(|limit| Instant::now() + limit))
            .map_err(|why| format!("ERR Error registering functions: {why}"))?;
        if registrations.is_empty() {
            return Err("ERR No functions registered".into());
        }
        let replaces =
            |name: &str| old.iter().flat_map(|old| &old.functions).any(|it| it.0.name.eq_ignore_ascii_case(name));
        if let Some(taken) =
            registrations.iter().find(|it| self.find(it.name.as_bytes()).is_some() && !replaces(&it.name))
        {
            return Err(format!("ERR Function {} already exists", taken.name));
        }

        self.delete(name.as_bytes());
        let mut functions = Vec::new();
        for Registration { name, code, flags, description } in registrations {
            let program =
                Program { name: name.into(), flags: Some(flags), is_function: true, code: code.into(), vm: vm.clone() };
            self.functions.insert(program.name.to_ascii_lowercase().into(), program.clone());
            functions.push((program, description));
        }
        self.by_name.insert(name.clone(), Rc::new(Library { name: name.clone(), source: source.into(), functions }));
        Ok(name)
    }

    /// Returns whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let Some(library) = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name)) else { return false };
        for (function, _) in &library.functions {
            self.functions.remove(function.name.to_ascii_lowercase().as_bytes());
        }
        true
    }

    /// Frees what deleted and replaced libraries held. No function call need ever come to do so.
    pub fn collect_garbage(&self) {
        if let Some(vm) = &self.vm {
            vm.collect_garbage();
        }
    }

    /// The name in a library's `#!` line.
    pub fn name_in(source: &[u8]) -> Result<String, String> {
        read_header(source).map(|(name, _)| name)
    }

    pub fn find(&self, function: &[u8]) -> Option<&Program> {
        self.functions.get(&function.to_ascii_lowercase())
    }

    /// The function, ready to run under the given limit.
    pub fn prepare(&mut self, function: &[u8], memory_limit: usize) -> Result<Program, String> {
        let program = self.find(function).ok_or("ERR Function not found")?.clone();
        Vm::get_or_create(&mut self.vm, memory_limit)?;
        Ok(program)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.by_name.values().map(|library| &**library)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The size of the interpreter's heap.
    pub fn used_memory(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_memory())
    }
}

fn read_header(source: &[u8]) -> Result<(String, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Err("ERR Missing library metadata".into());
    }
    let Shebang { engine, options, body } = Shebang::parse(source).ok_or("ERR Invalid library metadata")?;
    let mut name = None;
    for option in &options {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(format!("ERR Invalid metadata value given: {}", option.escape_ascii()));
        };
        if name.replace(value).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = valid_name(name.ok_or("ERR Library name was not given")?).ok_or_else(|| format!("ERR {BAD_NAME}"))?;
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(format!("ERR Engine '{}' not found", engine.escape_ascii()));
    }
    Ok((name, body))
}

fn valid_name(name: &[u8]) -> Option<String> {
    let valid = !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    valid.then(|| String::from_utf8_lossy(name).into())
}

/// One call of `redis.register_function`.
pub struct Registration {
    name: String,
    code: mlua::RegistryKey,
    flags: Flags,
    description: Option<Vec<u8>>,
}

#[derive(Default)]
struct Declaration {
    name: Option<mlua::LuaString>,
    callback: Option<mlua::Function>,
    flags: Flags,
    description: Option<mlua::LuaString>,
}

pub(super) fn register_function(call: Arguments) -> mlua::Result<()> {
    if call.state.registrations.borrow().is_none() {
        return Err(refusal("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    let Declaration { name, callback, flags, description } = match (call.values.len(), call.get(1), call.get(2)) {
        (1, Value::Table(named), _) => named_arguments(named)?,
        (1, ..) => {
            return Err(refusal(
                "calling redis.register_function with a single argument is only applicable to Lua table \
                 (representing named arguments).",
            ));
        }
        (2, Value::String(name), Value::Function(callback)) => {
            Declaration { name: Some(name.clone()), callback: Some(callback.clone()), ..Declaration::default() }
        }
        (2, Value::String(_), _) => {
            return Err(refusal("second argument to redis.register_function must be a function"));
        }
        (2, ..) => return Err(refusal("first argument to redis.register_function must be a string")),
        _ => return Err(refusal("wrong number of arguments to redis.register_function")),
    };
    let name = name.ok_or_else(|| refusal("redis.register_function must get a function name argument"))?.as_bytes();
    let callback = callback.ok_or_else(|| refusal("redis.register_function must get a callback argument"))?;
    let description = description.map(|text| text.as_bytes());
    if name.len() > MAX_NAME_LENGTH || description.as_ref().is_some_and(|text| text.len() > MAX_DESCRIPTION_LENGTH) {
        return Err(refusal(&format!(
            "a function's name can have {MAX_NAME_LENGTH} bytes at most, and its description {MAX_DESCRIPTION_LENGTH}"
        )));
    }
    let name = valid_name(&name).ok_or_else(|| refusal(BAD_NAME))?;
    let code = call.lua.create_registry_value(callback)?;

    let mut registrations = call.state.registrations.borrow_mut();
    let registrations = registrations.get_or_insert_default();
    if registrations.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&name)) {
        return Err(refusal("Function already exists in the library"));
    }
    if registrations.len() >= MAX_FUNCTIONS_PER_LIBRARY {
        return Err(refusal(&format!("a library can register {MAX_FUNCTIONS_PER_LIBRARY} functions at most")));
    }
    registrations.push(Registration { name, code, flags, description: description.map(|text| text.to_vec()) });
    Ok(())
}

fn named_arguments(named: &Table) -> mlua::Result<Declaration> {
    let mut declaration = Declaration::default();
    for pair in named.pairs::<Value, Value>() {
        let (Value::String(key), value) = pair? else {
            return Err(refusal("named argument key given to redis.register_function is not a string"));
        };
        let key = key.to_string_lossy().to_ascii_lowercase();
        match (key.as_str(), value) {
            ("function_name", Value::String(name)) => declaration.name = Some(name),
            ("description", Value::String(text)) => declaration.description = Some(text),
            ("callback", Value::Function(callback)) => declaration.callback = Some(callback),
            ("flags", Value::Table(names)) => {
                for name in names.sequence_values::<Value>() {
                    let flags = name?.as_string().and_then(|name| declaration.flags.with(&name.as_bytes()));
                    declaration.flags = flags.ok_or_else(|| refusal("unknown flag given"))?;
                }
            }
            ("function_name" | "description", _) => {
                return Err(refusal(&format!("{key} argument given to redis.register_function must be a string")));
            }
            ("callback", _) => {
                return Err(refusal("callback argument given to redis.register_function must be a function"));
            }
            ("flags", _) => {
                return Err(refusal(
                    "flags argument to redis.register_function must be a table representing function flags",
                ));
            }
            _ => return Err(refusal("unknown argument given to redis.register_function")),
        }
    }
    Ok(declaration)
}
