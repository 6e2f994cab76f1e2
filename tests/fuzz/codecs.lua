-- Runs the check that KEYS[1] names on ARGV[1]. A check gives false if the input is refused, and fails on a finding.

-- `tolerance` is relative. Tables below `depth` and entries whose key is a table are not compared.
local function same(a, b, tolerance, depth)
  if type(a) == "number" and type(b) == "number" then
    return a == b or (a ~= a and b ~= b) or math.abs(a - b) <= tolerance * math.abs(a)
  end
  if type(a) ~= "table" then return a == b end
  if depth == 0 then return true end
  if type(b) ~= "table" then return false end
  for key, value in pairs(a) do
    if type(key) ~= "table" and not same(value, b[key], tolerance, depth - 1) then return false end
  end
  for key in pairs(b) do
    if type(key) ~= "table" and a[key] == nil then return false end
  end
  return true
end

-- The number of results of a protected call and the results, or nothing if it failed.
local function results(ok, ...)
  if ok then return select("#", ...), { ... } end
end

-- Whether a table is a key at a depth where `cmsgpack.pack` writes nil for it, which cannot be unpacked as a key.
local function has_deep_key(value, depth)
  if type(value) ~= "table" or depth == 0 then return false end
  for key, item in pairs(value) do
    if (depth == 1 and type(key) == "table") or has_deep_key(key, depth - 1) or has_deep_key(item, depth - 1) then
      return true
    end
  end
  return false
end

local checks = {}

-- The first byte picks the options.
function checks.cjson(input)
  local options = input:byte() or 0
  cjson.decode_invalid_numbers(options % 2 == 1)
  cjson.decode_array_with_array_mt(options % 4 >= 2)
  local ok, value = pcall(cjson.decode, input:sub(2))
  if not ok then return false end
  cjson.decode_invalid_numbers(true)
  cjson.encode_invalid_numbers(true)
  assert(same(value, cjson.decode(cjson.encode(value)), 1e-13, 1000), "it changed on its way through JSON")
  return { value }
end

function checks.cmsgpack(input)
  local count, values = results(pcall(cmsgpack.unpack, input))
  if not count then return false end
  local offset = 0
  for index = 1, count do
    local value
    offset, value = cmsgpack.unpack_one(input, offset)
    assert(same(values[index], value, 0, 1000), "one at a time, it reads differently")
    local packed = cmsgpack.pack(value)
    assert(has_deep_key(value, 16) or same(value, cmsgpack.unpack(packed), 0, 16), "it changed in MessagePack")
    pcall(cjson.encode, value)
  end
  assert(count == 0 or offset == -1, "input is left over")
  return values
end

-- A format, a bar and data.
function checks.struct(input)
  local bar = input:find("|", 1, true) or #input + 1
  local format, data = input:sub(1, bar - 1), input:sub(bar + 1)
  pcall(struct.pack, format, 1, data, -1.5, data, 2 ^ 63)
  local has_size, size = pcall(struct.size, format)
  local count, values = results(pcall(struct.unpack, format, data))
  if not count then return false end
  assert(values[count] <= #data + 1 and (not has_size or values[count] == size + 1), "it ends in the wrong place")
  -- The largest signed integers round up to 2^63, which wraps round when it is packed.
  for index = 1, count do
    if values[index] == 2 ^ 63 then return true end
  end
  -- `c0` uses up the value before it, so what was unpacked cannot be packed again.
  if not format:find("c0") then
    local _, again = results(true, struct.unpack(format, struct.pack(format, unpack(values))))
    assert(same(values, again, 1e-15, 1), "it changed on its way through struct")
  end
  return true
end

return checks[KEYS[1]](ARGV[1])
