"""Changing one box while calls go on."""

import os
import signal
import socket

import pytest
from lab.bmsc import Bmsc
from lab.netns import wait_for
from lab.phone import discovery
from lab.voice import Voice, add_crew
from rigs import ALICE, BOB, CREW, inbound, outbound


def change(box, **tables):
    box.configure({**box.tables, **{name: {**box.tables.get(name, {}), **keys} for name, keys in tables.items()}})


def test_a_reload_loses_no_packet_and_a_restart_goes_on_with_the_calls(new_site):
    site = new_site({"sip": {"listen": ["10.200.0.2:5060"]}})
    box = site.forwarder
    add_crew(site)
    site.core.ip("address add 10.200.0.7/24 dev eth1")
    pools = ["10.44.0.0/15", "fd00:45::/48"]
    with Voice(site, 500) as voice:
        assert voice.await_more()
        change(box, sgi={"ue_pools": pools, "gateways": ["10.200.0.7"]}, dscp={"normal": 10})
        change(box, dataplane={"max_users": 99}, sip={"listen": ["10.200.0.2:5070"]})
        assert box.json("reload") == {
            "applied": ["dscp.normal", "sgi.gateways", "sgi.ue_pools", "sip.listen"],
            "needs_restart": ["dataplane.max_users"],
            "dataplane": True,
        }
        assert voice.await_more()
    for call in voice.calls.values():
        assert (call.lost, call.doubled, call.heard[0][2], call.heard[-1][2]) == (0, 0, 34, 10)
    box.ctl("user add new --address 10.44.0.1")
    assert box.json("explain alice new")["verdict"] == "forwarded"
    assert [hop["address"] for hop in box.status()["dataplane"]["ports"]["sgi"]["next_hops"]] == ["10.200.0.7"]
    assert "needs a restart: dataplane.max_users" in box.ctl("reload")
    with Voice(site) as voice:
        box.replace_dataplane()
        assert voice.await_more()


@pytest.mark.sanitized
def test_a_bad_file_changes_nothing(veth):
    rig = veth()
    box, good = rig.forwarder, rig.forwarder.config.read_text()
    line = good.count("\n") + 4
    with box.host.socket(socket.AF_INET) as taken:
        taken.bind(("127.0.0.1", 5099))
        for text, cause in (
            ("[sip]\nrealm=oops", f'iops.toml:{line}: the quotes are missing; write realm = "oops"'),
            ("[sip]\nrelm = 'x'", f"iops.toml:{line}: sip.relm: unknown key; did you mean realm?"),
            ("[sip]\nlisten = ['127.0.0.1:5099']", "nothing was changed"),
        ):
            box.config.write_text(f"{good}[dscp]\nnormal = 9\n{text}\n")
            refused = box.attempt("reload")
            assert refused.returncode == 1 and cause in refused.stderr
            assert box.ctl("get dscp.normal") == "34\n" and box.status()["forwarding"]
    rig.send(inbound(ALICE, BOB))
    assert rig.collect(1) == [outbound(ALICE, BOB)]

    # Nor does it stop a daemon that is started as its unit starts it.
    box.config.write_text(good + "nonsense = 1\n")
    for daemon in ("control", "dataplane"):
        box.kill(daemon)
        box.launch(daemon, flags=f"--last-good {box.folder}/run")
    box.wait_until_ready()
    assert box.ctl("status").count("runs with its last good configuration") == 2
    box.config.write_text(good + "[dscp]\nnormal = 9\n")
    box.daemons["control"].send_signal(signal.SIGHUP)
    wait_for(lambda: "last good" not in box.ctl("status"), "the reload")
    rig.send(inbound(ALICE, BOB))
    assert rig.collect(1) == [outbound(ALICE, BOB, dscp=9)]


@pytest.mark.sanitized
def test_sip_listeners_and_peers_change_in_place(server, cleanup):
    alice, *_ = server.start()
    box = server.forwarder
    tag = alice.publish(discovery("alice", ALICE)).headers["SIP-ETag"]
    bmsc = Bmsc(box.host, "127.0.0.1")
    cleanup.callback(bmsc.close)
    change(box, sip={"listen": ["127.0.0.1:5070"]}, mb2c=bmsc.settings)
    box.batch("reload", "bearer add cell")
    alice.server = ("127.0.0.1", 5070)
    assert alice.publish("", SIP_If_Match=tag).status == 200
    assert ":5060" not in box.host.run("ss", "-lnut")
    wait_for(lambda: box.json("bearer show cell")["state"] == "active", "the bearer")
    tmgis = list(bmsc.bearers)
    change(box, arp={"normal": 7}, diameter={"identity": "other.iops.example"})
    assert "diameter.identity" in box.json("reload")["needs_restart"]
    wait_for(lambda: box.log("control").count("connected to the BM-SC") == 2, "a new connection")
    assert list(bmsc.bearers) == tmgis and bmsc.faults == []
    box.configure({name: keys for name, keys in box.tables.items() if name != "mb2c"})
    box.ctl("reload")
    assert box.json("bearer show cell")["state"] == "failed" and box.status()["control"]["peers"] == {}


def test_the_cores_tuns_change_in_place_and_pass_to_a_successor(core, on_core_host, new_tun):
    new_tun(core, "ogstun", ["10.45.0.1/16"]).start()
    new_tun(core, "ogstun2", ["10.46.0.1/16"]).start()
    box = on_core_host()
    box.wait_until_ready()
    change(box, sgi={"attach": ["ogstun2"], "ue_pools": ["10.46.0.0/16"]})
    box.ctl("reload")
    link = core.ip("-oneline link show iops0")
    box.replace_dataplane()
    assert core.ip("-oneline link show iops0").split(":")[0] == link.split(":")[0]
    filters = [core.run("tc", "filter", "show", "dev", tun, "ingress") for tun in ("ogstun", "ogstun2")]
    assert filters[0] == "" and "iops_uplink" in filters[1]
    box.stop("dataplane")
    assert "iops0" not in core.ip("link")


def test_under_systemd_the_old_data_plane_forwards_until_the_new_one_is_ready(veth, folder):
    rig = veth()
    box = rig.forwarder
    box.batch(*CREW)
    box.stop("dataplane")
    environment = {**os.environ, "NOTIFY_SOCKET": str(folder / "notify")}
    box.launch("dataplane", flags="--replace", env=environment)
    box.wait_until_ready()
    old, main = box.status()["dataplane"]["pid"], box.daemons.pop("dataplane")
    try:
        main.send_signal(signal.SIGUSR2)
        assert main.wait(10) == 0 and old != main.pid

        good = box.config.read_text()
        box.config.write_text(good.replace('interface = "', 'interface = "no'))
        box.launch("dataplane", flags="--replace", env=environment)
        assert box.daemons.pop("dataplane").wait(30) == 1
        rig.send(inbound(ALICE, BOB))
        assert rig.collect(1) == [outbound(ALICE, BOB)]
        wait_for(lambda: "successor cannot start" in box.ctl("status"), "the warning")

        box.config.write_text(good)
        box.launch("dataplane", flags="--replace", env=environment)
        wait_for(lambda: (box.status()["dataplane"] or {"pid": old})["pid"] != old, "the successor")
        box.wait_until_ready()
    except BaseException:
        os.kill(old, signal.SIGKILL)
        raise
    rig.send(inbound(ALICE, BOB))
    assert rig.collect(1) == [outbound(ALICE, BOB)]
