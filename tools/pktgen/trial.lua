-- What the Pktgen-DPDK scripts share. Pktgen replays a pcap on port 0, and the forwarder answers on the same port.
local trial = {}

function trial.setting(name, default)
    local text = os.getenv(name)
    return text and assert(tonumber(text), name .. " must be a number") or default
end

trial.seconds = trial.setting("TRIAL_SECONDS", 10)

-- Pktgen's own table of counters is refreshed once a second.
local function counters()
    pktgen.delay(2200)
    local port = pktgen.portStats("0", "port")[0]
    return port.opackets, port.ipackets, pktgen.portSizes("0")[0]._128_255
end

-- Sends at `percent` of the link's speed. Returns the frames sent, those received, and those of 128 to 255 bytes.
function trial.run(percent)
    local sent, received, long = counters()
    pktgen.set("0", "rate", percent)
    pktgen.start("0")
    pktgen.delay(math.floor(trial.seconds * 1000))
    pktgen.stop("0")
    local sent_after, received_after, long_after = counters()
    assert(sent_after > sent, "nothing was sent: is the link up, and a pcap given with -s 0:FILE?")
    return sent_after - sent, received_after - received, long_after - long
end

function trial.mpps(frames)
    return frames / trial.seconds / 1e6
end

function trial.say(format, ...)
    io.write("iops: ", string.format(format, ...), "\n")
    io.flush()
end

-- The zero-loss search of RFC 2544 26.1, for a forwarder that makes `copies` frames of each.
function trial.search(copies)
    local low, high, best = 0, trial.setting("TOP_PERCENT", 100), nil
    local percent = high
    for _ = 1, trial.setting("TRIALS", 10) do
        local sent, received = trial.run(percent)
        local lost = sent * copies - received
        trial.say("%.3f%% of the link: %.3f Mpps in, %d frames lost", percent, trial.mpps(sent), lost)
        if lost == 0 then
            low, best = percent, math.max(best or 0, sent)
        else
            high = percent
        end
        if low == high then break end
        percent = (low + high) / 2
    end
    if best then
        trial.say("zero loss at %.3f Mpps in, %.3f Mpps out", trial.mpps(best), trial.mpps(best * copies))
    else
        trial.say("no rate was free of loss; see `iopsctl stats`")
    end
end

pktgen.screen("off")
return trial
