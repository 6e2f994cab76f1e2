-- Builds the world that scripts see. `native` holds the parts written in Rust.
--
-- Scripts never hold a real library table, only a sealed view: an empty table that reads through to the real one and
-- refuses assignment. The few functions that ignore metatables are wrapped to know about views.
local native = ...

local error, next, pairs, pcall, rawget, rawset, select, setmetatable, tonumber, type, unpack, xpcall =
  error, next, pairs, pcall, rawget, rawset, select, setmetatable, tonumber, type, unpack, xpcall
local caught, compile, locate, stopped = native.caught, native.compile, native.locate, native.stopped

local READ_ONLY = "Attempt to modify a readonly table"

-- The real table behind each view.
local behind = {}

local function refuse()
  error(READ_ONLY, 2)
end

-- What `getmetatable` gives for a view or a string, in place of the real metatable.
local decoy = {}
local decoy_view

local function seal(real)
  local metatable = { __index = real, __newindex = refuse, __metatable = decoy_view or false }
  local view = setmetatable({}, metatable)
  behind[view] = real
  return view, metatable
end

decoy_view = seal(decoy)

local function strict(real)
  return setmetatable(real, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, gcinfo = gcinfo, getmetatable = getmetatable, ipairs = ipairs,
  next = next, rawequal = rawequal, select = select, tonumber = tonumber, tostring = tostring, type = type,
}
local environment, environment_metatable = seal(strict(globals))
globals._G = environment
decoy.__index = environment

-- Views

function globals.pairs(t)
  local real = behind[t]
  if real then
    -- The real table must not be handed out as the loop's state.
    return function(_, key) return next(real, key) end, t, nil
  end
  return pairs(t)
end

function globals.rawget(t, key)
  return rawget(behind[t] or t, key)
end

function globals.rawset(t, key, value)
  if behind[t] then error(READ_ONLY, 0) end
  return rawset(t, key, value)
end

function globals.setmetatable(t, metatable)
  if behind[t] then error(READ_ONLY, 0) end
  return setmetatable(t, metatable)
end

local insert = table.insert
function table.insert(t, ...)
  if behind[t] then error(READ_ONLY, 0) end
  -- Lua would shift every index down to the position, in a loop that nothing can stop. Large ones wrap round.
  local position = select("#", ...) == 2 and tonumber((...))
  if position and not (position > -1000 and position < 2 ^ 31) then
    error("bad argument #2 to 'insert' (position out of bounds)", 2)
  end
  insert(t, ...)
end

-- Repeating nothing takes no memory, so no limit would end it.
local rep = string.rep
function string.rep(...)
  if ... == "" and tonumber((select(2, ...))) then return "" end
  return rep(...)
end

-- Catching errors. `caught` turns an error from Rust into a Lua value, or raises it again if the script was stopped.

-- Lua's `pcall` and `xpcall` write past their stack frame when the results fill it, so many results cross in a table.
local function box(...)
  local count = select("#", ...)
  if count < 16 then return false, ... end
  return { count = count, ... }
end

local function call_boxed(...)
  return box((...)(select(2, ...)))
end

local function succeed(boxed, ...)
  if boxed then return true, unpack(boxed, 1, boxed.count) end
  return true, ...
end

local function after_pcall(ok, ...)
  if ok then return succeed(...) end
  local failure = caught((...))
  local message = type(failure) == "table" and rawget(failure, "err")
  return false, type(message) == "string" and message or failure
end

local function after_xpcall(ok, ...)
  if ok then return succeed(...) end
  return false, caught((...))
end

local function after_resume(ok, ...)
  if ok then return true, ... end
  return false, caught((...))
end

function globals.pcall(...)
  return after_pcall(pcall(call_boxed, ...))
end

function globals.xpcall(body, handler)
  return after_xpcall(xpcall(function() return call_boxed(body) end, function(failure)
    -- The instruction hook is off while its own error is handled, so a script's handler could loop for ever.
    if stopped() then return failure end
    return handler(caught(failure))
  end))
end

local resume = coroutine.resume
function coroutine.resume(...)
  return after_resume(resume(...))
end

-- A new coroutine counts its instructions from zero, so work spread over short ones would never reach the hook.
local create, wrap, poll = coroutine.create, coroutine.wrap, native.poll
function coroutine.create(body)
  poll()
  return create(body)
end

function coroutine.wrap(body)
  poll()
  return wrap(body)
end

-- Loading code: source only. `load` gathers its pieces first, since the parser is unsafe while a reader runs.

function globals.loadstring(source, name)
  return compile(source, name, environment)
end

local concat = table.concat
function globals.load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return compile(concat(pieces), name or "=(load)", environment)
end

-- Functions that Lua 5.1 leaves unchecked.

function globals.unpack(t, first, last)
  -- Each argument passed on takes the place of one of the 8,000 results.
  if not (first or last) then return unpack(t) end
  -- The count is computed in 32 bits and can wrap around. Even a small table with holes can have a huge length.
  local low, high = tonumber(first) or 1, tonumber(last) or type(t) == "table" and #t or 0
  if not (low > -2 ^ 30 and low < 2 ^ 30 and high > -2 ^ 30 and high < 2 ^ 30) then
    error("too many results to unpack", 2)
  end
  return unpack(t, first, last)
end

local collectgarbage = collectgarbage
function globals.collectgarbage(option, amount)
  -- These would change the collector for every later script.
  if option == "stop" or option == "restart" or option == "setpause" or option == "setstepmul" then return 0 end
  if option ~= nil and option ~= "collect" and option ~= "count" and option ~= "step" then
    error("bad argument #1 to 'collectgarbage' (invalid option)", 2)
  end
  return collectgarbage(option, amount)
end

-- Patterns. Calls back into a script are made here, so that its errors pass through unchanged.

local next_match, substitute, text_and_pattern, sub = native.next_match, native.gsub, native.gmatch, string.sub

-- Where to look after a match. An empty one must not be found again.
local function after(first, last)
  return last < first and first + 1 or last + 1
end

function string.gmatch(...)
  local text, pattern = text_and_pattern(...)
  local from = 1
  local function advance(first, last, ...)
    if not first then return end
    from = after(first, last)
    return ...
  end
  return function() return advance(next_match(text, pattern, from, false)) end
end

local function replacement_for(replacement, first, last, ...)
  if not first then return end
  if type(replacement) == "table" then return first, last, replacement[...] end
  return first, last, (replacement(...))
end

function string.gsub(...)
  local text, pattern, replacement, most = ...
  if type(replacement) ~= "function" and type(replacement) ~= "table" then return substitute(...) end
  -- Making no replacement checks the other arguments.
  text = substitute(text, pattern, "", (most == nil or tonumber(most)) and 0 or most)
  most = tonumber(most) or 1 / 0
  if sub(pattern, 1, 1) == "^" and most > 1 then most = 1 end
  local wanted = type(replacement) == "table" and 1 or nil
  local pieces, copied, from, count = {}, 1, 1, 0
  while count + 1 <= most do
    local first, last, value = replacement_for(replacement, next_match(text, pattern, from, true, wanted))
    if not first then break end
    if value then
      if type(value) ~= "string" and type(value) ~= "number" then
        error("invalid replacement value (a " .. type(value) .. ")")
      end
      pieces[#pieces + 1] = sub(text, copied, first - 1) .. value
      copied = last + 1
    end
    from, count = after(first, last), count + 1
  end
  pieces[#pieces + 1] = sub(text, copied)
  return concat(pieces), count
end

string.find, string.match, string.gfind = native.find, native.match, string.gmatch

-- Libraries

math.random, math.randomseed = native.random, native.randomseed
for name, library in pairs({ coroutine = coroutine, math = math, string = string, table = table }) do
  globals[name] = seal(library)
end
for name, library in pairs(native.libraries) do
  globals[name] = seal(library)
end
-- Valkey's name for it.
globals.server = globals.redis
getmetatable("").__metatable = seal({ __index = globals.string })

-- While a library loads, it can do little but register functions.
local load_time_redis = seal(strict(native.load_time_redis))
local load_time_globals = strict({ _G = environment, redis = load_time_redis, server = load_time_redis })

-- Entry points. Each returns whether it succeeded, then the first result or the error.

local function note_position(failure)
  locate()
  return failure
end

-- Lua 5.1's xpcall overruns its stack after many results, so only the first is let through.
local running_script
local function first_result() return (running_script()) end

local function run_script(script, keys, arguments)
  running_script, globals.KEYS, globals.ARGV = script, keys, arguments
  local ok, result = xpcall(first_result, note_position)
  running_script, globals.KEYS, globals.ARGV = nil, nil, nil
  return ok, result
end

local function run_function(callback, keys, arguments)
  return xpcall(function() return (callback(keys, arguments)) end, note_position)
end

local function run_library(library)
  environment_metatable.__index = load_time_globals
  local ok, result = pcall(function() library() end)
  environment_metatable.__index = globals
  return ok, result
end

return environment, run_script, run_function, run_library
