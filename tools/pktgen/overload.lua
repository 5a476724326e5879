-- Emergency packets that come back as group traffic rises past capacity. They are told from the IPv4 voice around
-- them by their size, and EMERGENCY_EVERY must be that of the workload.
local trial = dofile(debug.getinfo(1, "S").source:match("^@(.-)[^/]*$") .. "trial.lua")
local every = trial.setting("EMERGENCY_EVERY", 128)

for _, share in ipairs({0.05, 0.1, 0.2, 0.5, 1}) do
    local sent, received, emergency = trial.run(share * trial.setting("TOP_PERCENT", 100))
    trial.say("%.3f Mpps in, %.3f Mpps out, %d of about %d emergency packets back", trial.mpps(sent),
              trial.mpps(received), emergency, sent // every)
end
pktgen.quit()
