-- Has wrk walk a list of paths over and over, and print its totals as JSON.
-- Arguments: the file of paths, and how many requests to pipeline. A path may have a host before it.

function init(arguments)
   local requests, at = {}, 0
   local before, after = wrk.format(nil, "@"):match("(.-)@(.*)")
   for line in io.lines(arguments[1]) do
      local host, path = line:match("([^/]*)(.*)")
      local rest = host == "" and after or after:gsub("Host: [^\r]*", "Host: " .. host)
      requests[#requests + 1] = string.rep(before .. path .. rest, tonumber(arguments[2]))
   end

   if #requests == 1 then
      -- Without a `request` of ours, wrk asks Lua once and not for every request.
      wrk.format = function() return requests[1] end
   else
      -- wrk calls this once to look at a request, so the walk starts from the last.
      at = #requests - 1
      request = function()
         at = at % #requests + 1
         return requests[at]
      end
   end
   io.stderr:write("loading\n")
end

function done(summary, latency)
   local errors = summary.errors
   io.write(string.format(
      '{"microseconds": %d, "requests": %d, "bytes": %d, "errors": %d, "p99_microseconds": %d}\n',
      summary.duration,
      summary.requests,
      summary.bytes,
      errors.connect + errors.read + errors.write + errors.status + errors.timeout,
      latency:percentile(99)
   ))
end
