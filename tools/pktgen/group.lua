-- The zero-loss rate of group calls. GROUP_SIZE must be that of the workload.
local trial = dofile(debug.getinfo(1, "S").source:match("^@(.-)[^/]*$") .. "trial.lua")

trial.search(trial.setting("GROUP_SIZE", 50) - 1)
pktgen.quit()
