-- Uses a pattern in every way, and describes all results. ARGV[1] is a pattern, a text, a replacement and a number,
-- parted by bars. It runs both in the sandbox and on Lua's own string library.

local fields, field = { "", "", "", "" }, 1
for index = 1, #ARGV[1] do
  local letter = ARGV[1]:sub(index, index)
  if letter == "|" and field < 4 then field = field + 1 else fields[field] = fields[field] .. letter end
end
local pattern, text, template = fields[1], fields[2], fields[3]
local number = fields[4] ~= "" and fields[4]:byte() - 48 or nil

local notes = {}
local function note(...)
  for index = 1, select("#", ...) do
    local value = select(index, ...)
    notes[#notes + 1] = type(value) .. " " .. tostring(value)
  end
  notes[#notes + 1] = ";"
  return ...
end

-- Only the end of an error is compared, since its position differs.
local function try(...)
  return (function(ok, ...)
    if ok then note(...) else note((...):sub(-15)) end
    return ok
  end)(pcall(...))
end

local is_sound = try(string.find, text, pattern, number)
try(string.find, text, pattern, number, true)
try(string.match, text, pattern, number)
try(string.gsub, text, pattern, template, number)
try(string.gsub, text, pattern, { a = template, b = false, c = {}, [1] = 1.5 }, number)
try(string.gsub, text, pattern, note, number)
try(function()
  for first, second in text:gmatch(pattern) do note(first, second) end
end)
return tostring(is_sound) .. table.concat(notes, " ")
