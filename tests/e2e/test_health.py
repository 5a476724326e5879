"""Whatever is broken, either calls still flow or every view says what is wrong."""

import json
import signal
import time
from urllib.request import urlopen

import pytest
from lab.forwarder import BUILD
from lab.netns import wait_for
from tuns import ALICE, BOB, CREW, OWN

READDRESS = "; ".join(f"ip address replace {address} dev ogstun" for address in OWN)
MEND_TUN = f"ip link set ogstun up; {READDRESS}"
# What breaks it, what mends it, and a word that has to be said. With no word, it has to mend itself.
ON_THE_CORES_HOST = [
    ("tc filter del dev ogstun ingress", "", None),
    ("tc qdisc del dev ogstun clsact", "", None),
    ("tc filter del dev iops0-core ingress pref 261", "", None),
    ("tc qdisc del dev iops0-core clsact", "", None),
    (
        "tc filter add dev ogstun ingress pref 1 bpf bytecode '1,6 0 0 2'",
        "tc filter del dev ogstun ingress pref 1",
        "filter of priority 1",
    ),
    ("ip link set iops0 down", "", None),
    ("ip link set iops0-core down", "", None),
    ("ip link delete iops0", "", None),
    ("ip link set iops0 address 02:00:00:00:00:33", "", None),
    ("ip link set iops0-core address 02:00:00:00:00:44", "", None),
    ("ip link set iops0 mtu 1000", "", None),
    ("ip link set iops0-core mtu 600", "", None),
    ("ethtool -K iops0-core tx on", "", None),
    ("ip address flush dev iops0-core", "", None),
    ("ip link set ogstun down", MEND_TUN, "ogstun is down"),
    ("ip address flush dev ogstun", READDRESS, "no address"),
    ("ip -4 address flush dev ogstun", READDRESS, "10.45.0.1"),
    ("ip route del 10.45.0.0/16", "ip route add 10.45.0.0/16 dev ogstun", "no route to 10.45.0.0/16"),
    ("ip link set ogstun name other", "ip link set other name ogstun", "does not exist"),
]
ON_THE_NEXT_HOST = [
    ("ip link set sgi down", "ip link set sgi up; ip route add 10.45.0.0/16 via 10.200.0.1", "link is down"),
    ("ip link set sgi mtu 1000", "ip link set sgi mtu 1500", "MTU"),
    ("ip link set sgi address 02:00:00:00:00:33", "", None),
    ("ip route del 10.45.0.0/16", "ip route add 10.45.0.0/16 via 10.200.0.1", "no route to 10.45.0.0/16"),
    (
        "ip address flush dev sgi",
        "ip address add 10.200.0.2/24 dev sgi; ip route add 10.45.0.0/16 via 10.200.0.1",
        "no address 10.200.0.2",
    ),
]


def assert_said_everywhere(forwarder, word):
    def named():
        return [each for each in forwarder.status().get("findings", []) if word in each["finding"]]

    [found, *_] = wait_for(named, f"status to say {word!r}")
    shown, doctor = forwarder.attempt("status"), forwarder.attempt("doctor")
    assert (shown.returncode, doctor.returncode) == (1, 1) and word in shown.stdout and word in doctor.stdout
    explained = forwarder.attempt(f"explain {ALICE} {BOB}")
    assert word in explained.stdout + explained.stderr
    with forwarder.host.entered():
        page = urlopen("http://127.0.0.1:9464/metrics", timeout=20).read().decode()
    assert "\niops_forwarding 0\n" in page and f'iops_problems{{check="{found["check"]}"}} 0' not in page
    wait_for(lambda: word in forwarder.log("control") + forwarder.log("dataplane"), "the log")


def break_each(forwarder, tun, server, breaks):
    def works():
        return tun.carries_calls() and tun.answers_sip(server) and forwarder.status()["forwarding"]

    forwarder.batch(*CREW)
    wait_for(works, "the site")
    for damage, repair, word in breaks:
        forwarder.host.run("sh", "-ec", damage)
        if word:
            assert_said_everywhere(forwarder, word)
            forwarder.host.run("sh", "-ec", repair)
        wait_for(works, f"calls after {damage}")


@pytest.mark.sanitized
def test_on_the_cores_host(core, on_core_host, new_tun):
    break_each(on_core_host(), new_tun(core).start(), "10.45.0.1", ON_THE_CORES_HOST)


def test_on_the_next_host(core, on_next_host, new_tun):
    tun, forwarder = new_tun(core).start(), on_next_host()
    core.run(BUILD / "iopsctl", *"attach ogstun --via eth1 --forwarder 10.200.0.2 --config".split(), forwarder.config)
    break_each(forwarder, tun, "10.200.0.2", ON_THE_NEXT_HOST)
    core.ip("address flush dev eth1")
    assert_said_everywhere(forwarder, "10.200.0.1 does not answer")


def test_a_listener_that_cannot_start_or_is_closed(core, on_core_host, new_tun):
    new_tun(core).start()
    forwarder = on_core_host()
    with core.socket(2) as squatter:
        squatter.setsockopt(0, 15, 1)  # IP_FREEBIND
        squatter.bind(("10.45.0.9", 5060))
        core.ip("address add 10.45.0.9/16 dev ogstun")
        assert_said_everywhere(forwarder, "cannot listen for SIP over udp at 10.45.0.9:5060")
    forwarder.wait_until_ready()
    core.run("ss", *"--kill --tcp --listening src 10.45.0.1:5060".split())
    assert_said_everywhere(forwarder, "at 10.45.0.1:5060 has been closed")


def test_a_daemon_that_dies_hangs_or_cannot_start(core, on_core_host, new_tun):
    new_tun(core).start()
    forwarder = on_core_host()
    forwarder.daemons["dataplane"].send_signal(signal.SIGSTOP)
    assert_said_everywhere(forwarder, "iops-dataplane")
    forwarder.kill("dataplane")
    assert_said_everywhere(forwarder, "iops-dataplane is not running")
    forwarder.configure({**forwarder.tables, "dataplane": {"cores": [999]}})
    forwarder.launch("dataplane")
    assert forwarder.daemons.pop("dataplane").wait(20) == 1
    assert_said_everywhere(forwarder, "core 999")
    forwarder.kill("control")
    assert (
        forwarder.attempt("status").returncode
        == forwarder.attempt(f"doctor --config {forwarder.config}").returncode
        == 1
    )


def test_the_log_gives_a_data_plane_time_to_start_but_status_does_not(control):
    missing = "iops-dataplane is not running"
    assert missing in control.attempt("status").stdout
    time.sleep(3)
    assert missing not in control.log("control")
    wait_for(lambda: missing in control.log("control"), "the complaint", 20)


@pytest.mark.parametrize(
    "sgi, tables, word",
    [
        ({"attach": ["ogstum"]}, {}, "ogstum does not exist"),
        ({"attach": ["lo"], "ue_pools": ["10.9.0.0/16"]}, {}, "127.0.0.0/8 on lo is in no pool"),
        ({"ue_pools": ["10.46.0.0/16"]}, {}, "10.45.0.0/16 on ogstun is in no pool"),
        ({}, {"sip": {"listen": ["10.45.0.2:5060"]}}, "no address 10.45.0.2"),
    ],
)
def test_a_configuration_that_cannot_work(sgi, tables, word, core, on_core_host, new_tun):
    new_tun(core).start()
    assert_said_everywhere(on_core_host(sgi, **tables), word)


def test_an_edit_that_is_not_in_force_and_one_that_is_only_half(core, on_core_host, new_tun):
    def doctor():
        return [
            each["finding"]
            for each in json.loads(forwarder.attempt("--json doctor").stdout)
            if each["level"] == "problem"
        ]

    new_tun(core).start()
    forwarder = on_core_host()
    forwarder.config.write_text(forwarder.config.read_text() + "# only a comment\n")
    time.sleep(0.3)
    assert doctor() == []
    forwarder.configure({**forwarder.tables, "sgi": {"attach": ["ogstun"], "ue_pools": ["10.0.0.0/8"]}})
    assert ["not in force" in each for each in doctor()] == [True, True]
    forwarder.stop("control")
    forwarder.launch("control")
    assert_said_everywhere(forwarder, "runs with the pools 10.0.0.0/8")
