-- Has wrk send an exact number of prepared requests, and stop at the first answer that is not a 200.
-- Its arguments are a file of requests without bodies, and the number. It needs --threads=1.

local ffi = require("ffi")
ffi.cdef([[
typedef struct { long seconds, nanoseconds; } moment;
int clock_gettime(int clock, moment *now);
]])

local MONOTONIC, NEVER = 1, 1e9
local requests, wanted, allowed, sent, answered = {}, 0, 0, 0, 0
local began, cpu_at_first

local function now()
  local moment = ffi.new("moment")
  ffi.C.clock_gettime(MONOTONIC, moment)
  return tonumber(moment.seconds) + tonumber(moment.nanoseconds) / 1e9
end

function init(arguments)
  local text, from = assert(io.open(arguments[1], "rb")):read("*a"), 1
  while from < #text do
    local _, to = text:find("\r\n\r\n", from, true)
    requests[#requests + 1], from = text:sub(from, to), to + 1
  end
  wanted = tonumber(arguments[2])
end

function delay()
  if not began then
    began, cpu_at_first = now(), os.clock()
  end
  allowed = allowed + 1
  return allowed > wanted and NEVER or 0
end

function request()
  if began then -- before that, wrk only looks at one
    sent = sent + 1
  end
  return requests[sent % #requests + 1]
end

function response(status, _, body)
  if status ~= 200 then
    print("HTTP " .. status .. ": " .. body)
    os.exit(1)
  end
  answered = answered + 1
  if answered == wanted then
    local found = '{"requests": %d, "seconds": %f, "generator_cpu_seconds": %f}'
    print(found:format(answered, now() - began, os.clock() - cpu_at_first))
    os.exit(0)
  end
end

function done()
  print("Some requests got no answer.")
  os.exit(1)
end
