"""Attaching to a core, and staying attached while the core and its host change."""

import json
import signal
import subprocess
import threading

import pytest
from lab.forwarder import BUILD
from lab.netns import wait_for
from rigs import ip
from scapy.layers.inet import ICMP, IP, UDP, defragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, ICMPv6TimeExceeded
from tuns import ALICE, ALICE6, BOB, BOB6, CREW, FIRE, OWN, dscp, network_of, voice

VIA = "--via eth1 --forwarder 10.200.0.2 --pool 10.45.0.0/16 --pool fd00:45::/48"


def iopsctl(host, line):
    with host.entered():
        return subprocess.run([BUILD / "iopsctl", *line.split()], capture_output=True, text=True, timeout=60)


def wait_for_problem(forwarder, text):
    wait_for(lambda: text in " ".join(forwarder.status()["problems"]), f"status to say {text!r}")


@pytest.mark.sanitized
def test_a_core_that_starts_late_gets_its_address_late_and_restarts(core, on_core_host, new_tun):
    forwarder, tun = on_core_host(), new_tun(core)
    forwarder.batch(*CREW)
    for _ in range(2):
        wait_for_problem(forwarder, "ogstun does not exist")
        assert forwarder.json(f"explain {ALICE} {BOB}")["verdict"] == "blocked"
        tun.start(addressed=False)
        wait_for_problem(forwarder, "ogstun has no address")
        core.add_addresses("ogstun", *OWN)
        forwarder.wait_until_ready()
        tun.wait_for_calls()
        wait_for(lambda: tun.answers_sip("10.45.0.1") and tun.answers_sip("fd00:45::1", ALICE6), "SIP")
        tun.close()


def test_stopping_leaves_the_host_as_it_was_and_so_does_cleaning_up_after_a_kill(core, on_core_host, new_tun):
    tun = new_tun(core).start()
    core.run("tc", *"qdisc add dev lo clsact".split())
    before = network_of(core)
    forwarder = on_core_host()
    forwarder.batch(*CREW)
    tun.wait_for_calls()
    assert iopsctl(core, "detach --orphans").returncode == 0 and tun.carries_calls()
    assert "will attach it again" in iopsctl(core, "detach ogstun").stderr
    tun.wait_for_calls()
    forwarder.kill("dataplane")
    forwarder.start("dataplane")
    tun.wait_for_calls()
    forwarder.stop("dataplane")
    assert network_of(core) == before

    forwarder.start("dataplane").kill("dataplane")
    assert iopsctl(core, "detach --orphans").returncode == 0
    assert network_of(core) == before


@pytest.mark.parametrize("how", ["sgi.attach", "one command", "two commands"])
def test_each_apn_gets_its_own_handsets_packets(how, core, new_forwarder, new_tun):
    first, second = new_tun(core).start(), new_tun(core, "ogstun2", ["10.46.0.1/16"])
    sgi = {"interface": "iops0", "ue_pools": ["10.45.0.0/16", "10.46.0.0/16", "fd00:45::/48"]}
    forwarder = new_forwarder({"sgi": {**sgi, "attach": ["ogstun", "ogstun2"] if how == "sgi.attach" else None}}, core)
    second.start()
    for tuns in {"sgi.attach": [], "one command": ["ogstun ogstun2"], "two commands": ["ogstun", "ogstun2"]}[how]:
        forwarder.ctl(f"attach {tuns} --config {forwarder.config}")
    forwarder.start().batch(*CREW, "user add carol --address 10.46.0.2 --group fire")

    def heard():
        return [[(each.src, each.dst, dscp(each)) for each in tun.receive(1, 0.3)] for tun in (first, second)]

    first.send(voice(ALICE, FIRE))
    assert heard() == [[(ALICE, BOB, 34)], [(ALICE, "10.46.0.2", 34)]]
    second.send(voice("10.46.0.2", BOB))
    first.send(voice(BOB, "10.46.0.2"))
    second.send(voice("10.46.0.66", BOB))
    assert heard() == [[("10.46.0.2", BOB, 34)], [(BOB, "10.46.0.2", 34)]]
    assert first.exchange(IP(src=ALICE, dst="10.46.0.1") / ICMP())[0][ICMP].type == 0
    if how == "sgi.attach":
        second.close()
        wait_for_problem(forwarder, "ogstun2 does not exist")
        assert [each.dst for each in first.exchange(voice(ALICE, FIRE))] == [BOB]
        verdicts = [forwarder.json(f"explain {ALICE} {to}")["verdict"] for to in (BOB, "10.46.0.2")]
        assert verdicts == ["forwarded", "blocked"]
    else:
        first.start(), second.start()
        forwarder.ctl("attach ogstun")
        wait_for(lambda: [each.split()[0] for each in forwarder.status()["problems"]] == ["ogstun2"], "the other APN")
        assert [each.dst for each in first.exchange(voice(ALICE, FIRE))] == [BOB]


def test_the_link_needs_no_address_for_icmp_and_explain_knows_the_cores_own(core, on_core_host, new_tun):
    tun, forwarder = new_tun(core).start(), on_core_host()
    forwarder.batch(*CREW)
    tun.wait_for_calls()
    [error] = tun.exchange(ip(ALICE, BOB, ttl=1) / UDP())
    assert (error.src, error[ICMP].type) == ("10.45.0.1", 11)
    [error] = tun.exchange(ip(ALICE6, BOB6, ttl=1) / UDP())
    assert error.src == "fd00:45::1" and ICMPv6TimeExceeded in error
    assert "left to the kernel: 10.45.0.1 is this host's own" in forwarder.ctl(f"explain {ALICE} 10.45.0.1")


def test_one_shot_attach_waits_for_the_tun_and_status_fails_once_it_is_stale(core, new_forwarder, new_tun):
    tun, before = new_tun(core), network_of(core)
    forwarder = new_forwarder({"sgi": {"interface": "iops0", "ipv6_prefix_length": 64}}, core)
    attach = f"attach ogstun --config {forwarder.config}"
    threading.Timer(1, tun.start).start()
    forwarder.ctl(attach)
    forwarder.start().batch(*CREW)
    assert tun.carries_calls()
    core.ip("address add 10.45.0.254/16 dev ogstun")
    wait_for_problem(forwarder, "was attached before its addresses")
    tun.start()
    wait_for_problem(forwarder, "ogstun has lost its filter")
    forwarder.ctl(attach)
    forwarder.wait_until_ready()
    assert tun.carries_calls()
    forwarder.stop()
    tun.close()
    assert "is detached" in forwarder.ctl("detach ogstun") and network_of(core) == before
    assert "there is no interface" in forwarder.attempt("detach ogstun").stderr


def test_a_subnet_in_no_pool_is_named(core, new_forwarder, new_tun):
    forwarder = new_forwarder({"sgi": {"interface": "iops0"}}, core)
    new_tun(core, "srs_spgw_sgi", ["172.16.0.1/24"]).start()
    new_tun(core, "ogstun", ["10.45.0.1/16", "2001:db8:cafe::1/48"]).start()
    before = network_of(core)
    refused = forwarder.attempt(f"attach srs_spgw_sgi --config {forwarder.config}")
    assert refused.returncode == 1 and "172.16.0.0/24" in refused.stderr and network_of(core) == before
    warned = forwarder.attempt(f"attach ogstun --config {forwarder.config}")
    assert warned.returncode == 0 and "2001:db8:cafe::/48 on ogstun is in no pool" in warned.stderr
    assert "ipv6_prefix_length = 64" in forwarder.attempt(f"doctor --config {forwarder.config}").stdout


@pytest.mark.parametrize("follow", [False, True])
def test_the_forwarders_address_moves_to_another_mac(follow, core, on_next_host, new_tun, folder):
    tun, forwarder = new_tun(core), on_next_host()
    forwarder.batch(*CREW)
    tun.start()
    before = core.run("tc", "qdisc")
    if follow:
        tun.close()
        follower = core.start(BUILD / "iopsctl", *f"attach ogstun --follow {VIA}".split(), log=folder / "attach.log")
        wait_for(lambda: "ogstun does not exist" in (folder / "attach.log").read_text(), "the complaint")
        tun.start()
    else:
        assert iopsctl(core, f"attach ogstun {VIA}").stderr == ""
    tun.wait_for_calls()
    forwarder.host.ip("link set sgi address 02:00:00:00:07:07")
    tun.wait_for_calls()
    if follow:
        tun.start().wait_for_calls()
        follower.send_signal(signal.SIGTERM)
        assert follower.wait(20) == 0
    else:
        iopsctl(core, "detach ogstun")
    assert core.run("tc", "qdisc") == before


def test_long_packets_arrive_or_draw_an_error_on_a_narrow_link(core, on_next_host, new_tun, folder):
    tun, forwarder = new_tun(core).start(), on_next_host()
    forwarder.batch(*CREW)
    core.ip("link set eth1 mtu 1450")
    (folder / "empty.toml").touch()
    for line in (f"attach ogstun {VIA}", f"doctor --config {folder}/empty.toml"):
        said = iopsctl(core, line)
        assert said.returncode == 0 and "eth1 has an MTU of 1450, and ogstun one of 1500" in said.stdout + said.stderr
    words = bytes(range(256)) * 5 + bytes(192)
    for to, flags in ((BOB, 0), (FIRE, 0), (FIRE, "DF")):
        [whole] = defragment(tun.exchange(IP(src=ALICE, dst=to, flags=flags) / UDP(sport=9, dport=9) / words, 2))
        assert bytes(whole[UDP]) == bytes((IP(src=ALICE, dst=BOB) / UDP(sport=9, dport=9) / words))[20:]
    [error] = tun.exchange(IP(src=ALICE, dst=BOB, flags="DF") / UDP() / words)
    assert (error.dst, error[ICMP].type, error[ICMP].code, error[ICMP].nexthopmtu) == (ALICE, 3, 4, 1450)
    [error] = tun.exchange(voice(ALICE6, BOB6, words[:1452]))
    assert (error.dst, error[ICMPv6PacketTooBig].mtu) == (ALICE6, 1450)
    assert forwarder.drops() == {"too_big": 2}


def test_masquerading_is_found_and_the_exception_ends_it(core, on_next_host, new_tun):
    new_tun(core).start(), on_next_host()
    core.run("iptables", *"-t nat -A POSTROUTING -s 10.45.0.0/16 ! -o ogstun -j MASQUERADE".split())
    [found] = json.loads(iopsctl(core, f"--json attach ogstun {VIA}").stdout)["findings"]
    assert "masquerades 10.45.0.0/16" in found["finding"]
    core.run(*found["fix"].split())
    assert iopsctl(core, f"attach ogstun {VIA}").stderr == ""


def test_doctor_gives_the_route_that_sip_needs(core, on_next_host, new_tun):
    tun, forwarder = new_tun(core).start(), on_next_host()
    forwarder.host.ip("route del 10.45.0.0/16")
    assert not tun.answers_sip("10.200.0.2")
    wait_for_problem(forwarder, "no route to 10.45.0.0/16")
    fixes = {each["fix"] for each in json.loads(forwarder.attempt("--json doctor").stdout) if each["check"] == "route"}
    forwarder.host.run(*max(fixes).split())
    assert tun.answers_sip("10.200.0.2")
    forwarder.wait_until_ready()


def test_a_program_that_the_verifier_refuses_shows_its_reason(core, new_forwarder, new_tun, tmp_path):
    new_tun(core).start()
    forwarder = new_forwarder({"sgi": {"interface": "iops0"}}, core)
    call_redirect, call_nothing = (b"\x85\0\0\0" + helper.to_bytes(4, "little") for helper in (23, 9999))
    before, header, after = (BUILD / "iopsctl").read_bytes().partition(b"\x01\0\xf7\0\x01\0\0\0")  # of a BPF object
    (tmp_path / "iopsctl").write_bytes(before + header + after.replace(call_redirect, call_nothing, 1))
    (tmp_path / "iopsctl").chmod(0o755)
    forwarder.programs = tmp_path
    said = forwarder.attempt(f"attach ogstun --config {forwarder.config}").stderr
    assert "verifier refuses" in said and "unknown#9999" in said and "CAP_" not in said
