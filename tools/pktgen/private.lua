-- The zero-loss rate of private calls.
local trial = dofile(debug.getinfo(1, "S").source:match("^@(.-)[^/]*$") .. "trial.lua")

trial.search(1)
pktgen.quit()
