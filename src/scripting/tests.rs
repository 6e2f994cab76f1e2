//! The sandbox and its limits. Agreement with Redis is tested against a real one, in `tests/scripting`.

use super::*;

const MEMORY_LIMIT: usize = 8 << 20;

/// Answers `MANY` with a long array and any other command with its number of arguments. Stops a script after so many polls.
struct CountingHost {
    polls_left: usize,
}

impl Host for CountingHost {
    fn call(&mut self, arguments: &[&[u8]], reply: &mut Reply) {
        if arguments == [b"MANY"] { reply.bulks(vec![b"element"; 10_000]) } else { reply.integer(arguments.len()) }
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        None
    }

    fn should_stop(&mut self) -> bool {
        self.polls_left = self.polls_left.saturating_sub(1);
        self.polls_left == 0
    }
}

fn run_for(scripts: &mut Scripts, source: &str, polls_left: usize) -> String {
    let program =
        scripts.load(source.as_bytes(), false, MEMORY_LIMIT).and_then(|sha| scripts.prepare(sha, MEMORY_LIMIT));
    match program {
        Ok(program) => {
            String::from_utf8_lossy(program.unwrap().run(&mut CountingHost { polls_left }, &[], &[], false).bytes())
                .into()
        }
        Err(error) => error,
    }
}

/// Runs each script in one interpreter, which must still work afterwards.
fn assert_each_gives(expected: &str, polls: usize, sources: &[&str]) {
    let mut scripts = Scripts::default();
    for source in sources {
        let reply = run_for(&mut scripts, source, polls);
        assert!(reply.contains(expected), "{source}\ngave {}", &reply[..reply.len().min(300)]);
        assert_eq!(run_for(&mut scripts, "return redis.call('a', ('b'):rep(9999))", polls), ":2\r\n", "after {source}");
    }
}

#[test]
fn nothing_outside_is_in_reach() {
    let names =
        ["io", "os", "package", "require", "debug", "dofile", "loadfile", "getfenv", "setfenv", "newproxy", "print"];
    for name in names {
        let sources = [format!("return {name}"), format!("return loadstring('return {name}')()")];
        assert_each_gives("nonexistent global variable", usize::MAX, &[&sources[0], &sources[1]]);
    }
    assert_each_gives(
        "binary",
        usize::MAX,
        &[
            "\x1bLua",
            "return {select(2, loadstring(string.dump(function() end)))}",
            "local code = string.dump(function() end)
             return {select(2, load(function() local piece = code; code = nil; return piece end))}",
        ],
    );
}

#[test]
fn no_script_changes_what_the_next_one_sees() {
    assert_each_gives(
        "Attempt to modify a readonly table",
        usize::MAX,
        &[
            "x = 1",
            "string.rep = nil",
            "rawset(redis, 'call', 1)",
            "table.insert(math, 1)",
            "setmetatable(cjson, {})",
            "getmetatable('').__index = {}",
            "getmetatable('').__index.rep = nil",
            "getmetatable(getmetatable(_G).__index).x = 1",
            "local _, state = pairs(string); state.rep = nil",
            "rawget(_G, 'string').rep = nil",
            "loadstring('x = 1')()",
            "coroutine.wrap(function() loadstring('x = 1')() end)()",
        ],
    );
    assert_each_gives(
        ":14",
        usize::MAX,
        &["return cjson.encode_number_precision(), cjson.encode_number_precision(3)"; 2],
    );
}

#[test]
fn a_stopped_script_cannot_carry_on() {
    assert_each_gives(
        "Script killed by user",
        5,
        &[
            "while true do end",
            "while true do pcall(function() while true do end end) end",
            "while true do redis.pcall('a') end",
            "local function spin() while true do end end; while true do xpcall(spin, spin) end",
            "local function spin() while true do end end; while true do xpcall(error, spin) end",
            "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
            "while true do pcall(coroutine.wrap(function() while true do end end)) end",
            "local function f(n) for _ = 1, n > 0 and 2 or 0 do coroutine.wrap(f)(n - 1) end end f(60)",
            "local function f(n) for _ = 1, n > 0 and 2 or 0 do coroutine.resume(coroutine.create(f), n - 1) end end
             f(60)",
            "load(function() while true do end end)",
            "return #redis.call('MANY')",
            "return #redis.pcall('MANY')",
            "while true do string.rep('', 2^31 - 1) end",
            "while true do (''):rep(2^31 - 1) end",
            "while true do pcall(table.insert, {}, -2^31 + 1, 1) pcall(table.insert, {}, '2147483653', 1) end",
            "return ('a'):rep(99):find(('a*'):rep(99) .. 'b')",
            "pcall(string.match, ('a'):rep(99), ('.-'):rep(99) .. 'b')",
            "for _ in ('('):rep(1e6):gmatch('%b()') do end",
            "return ('a'):rep(1e6):gsub('(a*)%1b', '')",
            "return ('a'):rep(1e6):gsub('[' .. ('b'):rep(8000) .. ']', {})",
            "local t = {} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
            "local t = {} for i = 1, 60 do t = {t, t} end return t",
        ],
    );
}

#[test]
fn memory_is_bounded_inside_and_outside_the_heap() {
    let repeated = "local s, t = ('x'):rep(1e6), {} for i = 1, 100 do t[i] = s end ";
    let outputs = [
        "return t",
        "cjson.encode(t)",
        "cmsgpack.pack(t)",
        "redis.call(unpack(t))",
        "struct.pack(('s'):rep(100), unpack(t))",
    ];
    for output in outputs {
        assert_each_gives("not enough memory", usize::MAX, &[&format!("{repeated}{output}")]);
    }
    assert_each_gives(
        "not enough memory",
        usize::MAX,
        &[
            "return ('x'):rep(1e9)",
            "local t while true do t = {t} end",
            "local t while true do t = {t, redis.call('a')} end",
            "local t = {} for i = 1, 1e9 do t[i] = cjson.new() end",
            "return cjson.decode('[' .. ('[],'):rep(5e5) .. '1]')",
        ],
    );
}

#[test]
fn native_calls_survive_a_full_heap() {
    let source = "local t pcall(function() while true do t = {t} end end)
        for _, f in ipairs({redis.call, cjson.encode, cjson.new, loadstring, bit.tohex}) do pcall(f, '1') end";
    let mut scripts = Scripts::default();
    run_for(&mut scripts, source, usize::MAX);
    assert_eq!(run_for(&mut scripts, "return 1", usize::MAX), ":1\r\n");
}

#[test]
fn recursion_ends_in_an_error() {
    // The stack of a main thread. An unoptimized build needs half of it.
    std::thread::Builder::new().stack_size(8 << 20).spawn(recurse_in_every_way).unwrap().join().unwrap();
}

fn recurse_in_every_way() {
    for (expected, source) in [
        ("stack overflow", "local function f() return 1 + f() end return f()"),
        ("stack overflow", "local function f() return (('x'):gsub('x', f)) end return f()"),
        ("stack overflow", "local function f() coroutine.wrap(f)() end return f()"),
        ("too many syntax levels", "return assert(loadstring(('('):rep(9999)))"),
        ("excessive nesting", "cjson.encode_max_depth(1e9) local t = {} t.t = t return cjson.encode(t)"),
        ("too many nested", "cjson.decode_max_depth(1e9) return cjson.decode(('{\"a\":'):rep(1e5))"),
        ("nested more than", "return cmsgpack.unpack(('\\129\\161a'):rep(1e5))"),
        ("Missing bytes", "return cmsgpack.unpack('\\221\\255\\255\\255\\255')"),
        ("reached lua stack limit", "local t = {} t[1], t[2] = t, t return t"),
        ("reached lua stack limit", "local t = {} t.map = {[t] = t} return t"),
        ("pattern is longer", "return ('a'):rep(3e5):match(('a?'):rep(3e5))"),
        (":4096", "return #('a'):rep(4096):match(('a?'):rep(4096))"),
        ("too many results", "return unpack({}, -2^31, 2^31 - 1)"),
        ("too many results", "return unpack({}, 0, 2^31 - 1)"),
        (
            "too many results",
            "local keys = '' for i = 0, 28 do keys = keys .. ('[%d] = 1,'):format(3 * 2^i) end
             local t = loadstring('return {1, 1, [9 * 2^27] = 1, ' .. keys .. '}')()
             return unpack(t, 1 - 2^30)",
        ),
    ] {
        assert_each_gives(expected, usize::MAX, &[source]);
    }
}

#[test]
fn any_number_of_arguments_is_taken_or_refused() {
    let mut scripts = Scripts::default();
    for count in [7900, 7980, 7985, 7990, 7993, 7996, 7999] {
        for function in ["redis.call", "cmsgpack.pack", "bit.bor", "redis.log"] {
            let source = format!("local t = {{}} for i = 1, {count} do t[i] = '0' end return {function}(unpack(t))");
            let reply = run_for(&mut scripts, &source, usize::MAX);
            assert!(!reply.starts_with('-') || (count > 7900 && reply.contains("too many")), "{source}: {reply}");
        }
    }
}

#[test]
fn any_number_of_results_crosses_a_protected_call() {
    for count in [15, 16, 19, 20, 21, 40, 5000] {
        let many = format!("local function many() return ('1'):rep({count}):byte(1, -1) end");
        let sources = [
            format!("{many} return select('#', pcall(many)) - 1"),
            format!("{many} return select('#', xpcall(many, error)) - 1"),
            format!("{many} return select('#', coroutine.resume(coroutine.create(many))) - 1"),
            format!("{many} return {count}, many()"),
        ];
        assert_each_gives(&format!(":{count}\r"), usize::MAX, &sources.each_ref().map(String::as_str));
    }
}

#[test]
fn one_off_scripts_are_evicted_and_loaded_ones_stay() {
    let mut scripts = Scripts::default();
    let pinned = scripts.load(b"return 'pinned'", true, MEMORY_LIMIT).unwrap();
    let [busy, idle] =
        ["return 'busy'", "return 'idle'"].map(|it| scripts.load(it.as_bytes(), false, MEMORY_LIMIT).unwrap());
    for number in 0..2000 {
        scripts.load(format!("return {number} --{:1000}", "").as_bytes(), false, MEMORY_LIMIT).unwrap();
        scripts.prepare(busy, MEMORY_LIMIT).unwrap().unwrap();
    }
    assert!(scripts.find(pinned).is_some() && scripts.find(idle).is_none());
    assert!(scripts.source_bytes() < MEMORY_LIMIT / 8);
}
