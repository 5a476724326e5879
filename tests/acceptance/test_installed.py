"""The package on a real Debian, set up by the commands of docs/deployment.md. The tests tell one story, in order."""

import base64
import json
import re
import shlex

import pytest
from lab.forwarder import ROOT
from lab.netns import run, wait_for
from machine import KERNEL, RELEASE
from scapy.layers.inet import IP

PAGE = (ROOT / "docs/deployment.md").read_text()
FIRE, BOB = "sip:fire@iops.example", "sip:bob@iops.example"
UNITS = "iops-control iops-dataplane"
NETWORK = "ip -brief address; ip route show table all; tc qdisc; tc filter show dev ogstun ingress"


def blocks(heading, language="sh", page=PAGE):
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", page, re.M | re.S)[1]
    found = re.findall(rf"^```{language}\n(.*?)^```", section, re.M | re.S)
    assert found, heading
    return found


def as_user(machine, script):
    return machine.run(f"runuser --login fieldwork -c {shlex.quote('set -eo pipefail; ' + script)}")


def follow(machine, heading):
    return "".join(as_user(machine, block) for block in blocks(heading))


def status(machine):
    return json.loads(machine.attempt("iopsctl --json status 2>/dev/null")[1])


def wait_until_forwarding(machine):
    wait_for(lambda: status(machine)["forwarding"], "status to succeed", 90)


def start_bmsc(machine):
    """A host behind this one, which keeps the MB2-U packets that it gets. Both are strict about source addresses."""
    machine.run(
        """sysctl -q net.ipv4.conf.all.rp_filter=1
        ip netns add bmsc
        ip link add to-bmsc type veth peer name eth0 netns bmsc
        ip address add 10.201.0.2/24 dev to-bmsc; ip link set to-bmsc up
        ip -n bmsc address add 10.201.0.9/24 dev eth0; ip -n bmsc link set eth0 up
        ip netns exec bmsc sysctl -q net.ipv4.conf.all.rp_filter=1
        systemd-run --unit bmsc ip netns exec bmsc socat -u UDP-RECV:5000 CREATE:/run/bmsc.out,append"""
    )


def bearer_packets(machine):
    stream = base64.b64decode(machine.run("base64 /run/bmsc.out; : >/run/bmsc.out"))
    while stream:
        length = IP(stream[:20]).len
        yield IP(stream[:length])
        stream = stream[length:]


def prove_calls(machine, bearer=True):
    """Alice makes a private call, a group call, and one more in emergency. Bob's handset has been there all along."""
    wait_until_forwarding(machine)

    def bob_is_known():
        code, shown = machine.attempt(f"iopsctl --json user show {BOB}; ip -n bob -4 -brief address show radio-bob")
        return code == 0 and f'"{re.split("[ /]+", shown.splitlines()[-1])[2]}"' in shown

    wait_for(bob_is_known, "bob to be discovered at his address", 90)
    if bearer:
        wait_for(lambda: "active" in machine.run("iopsctl bearer list"), "the bearer", 30)
        list(bearer_packets(machine))

    def heard():
        return re.findall("heard (.* of 50 .*)", machine.run("journalctl -b -u bob -o cat"))

    earlier = len(heard())
    talk = blocks("7. Make a group call")[1].replace(
        f"talk {FIRE} 2", f"talk {BOB} 1 talk {FIRE} 1 priority emergency talk {FIRE} 1"
    )
    said = as_user(machine, talk)
    assert said.count("answered 50 of 50") == 3, said
    wait_for(lambda: len(heard()) >= earlier + 3, "bob to report")
    alice = re.search("discovered as .* at (.*)", said)[1]
    assert heard()[earlier:] == [f"{alice}: 50 of 50 packets, DSCP {dscp}" for dscp in (34, 34, 46)]
    if bearer:
        copies = [each.src for each in bearer_packets(machine) if each.dst == "239.1.0.1"]
        assert copies == [alice] * 100


def restart_modems(machine, *names):
    """The order decides who gets which address."""
    machine.attempt("systemctl stop alice-modem bob-modem || true; systemctl reset-failed")
    for number, name in enumerate(names, 3):
        as_user(machine, blocks("6. Attach two modems")[1].replace("alice bob", name).replace("=3", f"={number}"))
        wait_for(lambda: "default" in machine.run(f"ip -n {name} route"), "a modem", 60)


def test_lintian_finds_nothing(package):
    assert run("lintian", "--allow-root", "--fail-on", "error,warning", package) == ""


def test_the_tutorial_ends_in_a_group_call(machine):
    assert blocks("1. Build the package") == ["sudo tools/package\n"]  # which made the package
    assert machine.run("uname -r; ps -o comm= 1").startswith(KERNEL)
    if RELEASE == "trixie":
        as_user(machine, blocks("The tutorial on Debian 13", page=(ROOT / "docs/platforms.md").read_text())[0])
    follow(machine, "2. Install")
    follow(machine, "3. Start the core")
    wait_for(lambda: "10.45.0.1" in machine.run("ip address"), "the core", 60)
    machine.untouched = machine.run(NETWORK)
    assert re.search("state +forwarding", follow(machine, "4. Start the forwarder"))
    for heading in ("5. Add a group and two accounts", "6. Attach two modems"):
        follow(machine, heading)
    assert "answered 100 of 100" in follow(machine, "7. Make a group call")
    assert machine.run(f"systemctl show --value -p NRestarts {UNITS}").split() == ["0", "0"]
    assert machine.run("journalctl --quiet -p warning -u iops-control") == ""


def test_a_bearer_needs_no_more_than_its_endpoint(machine):
    start_bmsc(machine)
    machine.run(
        f"""iopsctl bearer add cell1 --to 10.201.0.9:5000
        iopsctl group add {FIRE} --address 239.1.0.1 --bearer cell1 --delivery both"""
    )
    prove_calls(machine)


def test_a_reboot_with_the_core_starting_late(machine):
    # sgsnemu would hold up the shutdown, waiting for a core that has gone.
    machine.run("systemctl disable osmo-ggsn; systemctl kill -s KILL alice-modem bob-modem bob")
    machine.reboot()
    assert machine.run("journalctl -b -1 -u 'iops-*'").count("Deactivated successfully") == 2
    wait_for(lambda: status(machine)["dataplane"], "the daemons", 90)
    assert "ogstun does not exist" in status(machine)["problems"][0]
    assert machine.attempt("iopsctl doctor")[0] == 1
    assert "ogstun does not exist" in machine.run("journalctl -b -p warning -u iops-dataplane")
    machine.run("systemctl enable --now osmo-ggsn")
    start_bmsc(machine)
    wait_until_forwarding(machine)
    follow(machine, "6. Attach two modems")
    as_user(machine, blocks("7. Make a group call")[0])
    prove_calls(machine)


def test_a_restart_of_the_core(machine):
    for order in (("alice", "bob"), ("bob", "alice")):  # so bob's address changes at least once
        machine.run("systemctl stop osmo-ggsn")
        wait_for(lambda: not status(machine)["forwarding"], "status to fail")
        machine.run("systemctl start osmo-ggsn")
        wait_until_forwarding(machine)
        restart_modems(machine, *order)
        prove_calls(machine)


@pytest.mark.parametrize("daemon", ["control", "dataplane"])
def test_a_daemon_that_is_killed(machine, daemon):
    pid = status(machine)[daemon]["pid"]
    machine.run(f"kill -9 {pid}")
    wait_for(lambda: (status(machine)[daemon] or {"pid": pid})["pid"] != pid, "its successor", 90)
    prove_calls(machine)


def test_an_upgrade_over_the_store_of_the_first_release(machine):
    before = status(machine)
    # The daemon that runs keeps the folder that it has.
    machine.run(
        "mv /var/lib/iops /var/lib/replaced; cp -r ~fieldwork/store-1 /var/lib/iops; chown -R iops: /var/lib/iops"
    )
    as_user(machine, "sudo apt install -y ./next.deb")
    machine.run("rm -r /var/lib/replaced")
    prove_calls(machine)
    after = status(machine)
    assert all(before[daemon]["pid"] != after[daemon]["pid"] for daemon in ("control", "dataplane"))
    assert shlex.split(machine.run("iopsctl export")) == shlex.split(
        (ROOT / "tests/data/store-1/export.txt").read_text()
    )


def test_the_doctors_advice_ends_its_findings(machine):
    def findings():
        return {each["check"]: each for each in json.loads(machine.attempt("iopsctl --json doctor")[1]) if each["fix"]}

    machine.run("echo '[dscp]\nimminent_peril = 44' >>/etc/iops/iops.toml")
    found = findings()
    assert set(found) == {"configuration", "hugepages"} and "not in force" in found["configuration"]["finding"]
    for each in found.values():
        machine.run(each["fix"])
    machine.run("systemctl restart iops-dataplane")  # the new one gets ready beside one that holds hugepages
    wait_until_forwarding(machine)
    assert status(machine)["dataplane"]["hugepages"] and findings() == {}
    prove_calls(machine)


def test_a_bad_file_stops_no_call_and_a_crash_loop_is_named_everywhere(machine):
    machine.run("cp /etc/iops/iops.toml /run/good.toml; echo 'nonsense = 1' >>/etc/iops/iops.toml")
    assert machine.attempt("systemctl reload iops-control")[0] != 0
    machine.run(f"systemctl restart {UNITS}")
    wait_until_forwarding(machine)
    assert str(status(machine)["warnings"]).count("nonsense") == 2
    assert machine.run("journalctl -b -u iops-dataplane -o cat -n 30").count("handing the ports to a new") >= 1
    assert machine.run("pgrep -c -x iops-dataplane") == "1"

    # With no good file to go back to, as after a boot.
    machine.run("systemctl stop iops-dataplane; rm /run/iops/iops-dataplane.toml")
    assert machine.attempt("systemctl start iops-dataplane")[0] != 0
    assert "nonsense" in status(machine)["problems"][0]
    line = machine.run("journalctl -b -p warning -u iops-dataplane -o cat -g nonsense -n 1")
    assert line.startswith("/etc/iops/iops.toml:")
    machine.run("cp /run/good.toml /etc/iops/iops.toml")
    wait_until_forwarding(machine)
    machine.run("systemctl reload iops-dataplane")
    assert "nonsense" not in str(status(machine)["warnings"])

    # One that dies before it can say why.
    drop_in = "/run/systemd/system/iops-dataplane.service.d"
    machine.run(
        f"mkdir {drop_in}; echo '[Service]\nSystemCallErrorNumber=kill' >{drop_in}/a.conf; systemctl daemon-reload"
    )
    assert machine.attempt("systemctl stop iops-dataplane; systemctl start iops-dataplane")[0] != 0
    code, said = machine.attempt("iopsctl doctor")
    assert code == 1 and re.search("problem +daemons +iops-dataplane", said), said
    machine.run(f"rm -r {drop_in}; systemctl daemon-reload")
    wait_until_forwarding(machine)


@pytest.mark.parametrize("folder", ["/srv/site", "/var/tmp/site", "/home/site"])
def test_a_store_outside_the_sandbox_needs_the_drop_in_that_is_named(machine, folder):
    machine.run(f"sed -i '1i state_dir = \"{folder}\"' /etc/iops/iops.toml")
    assert machine.attempt("systemctl restart iops-control")[0] != 0
    said = status(machine)["problems"][0]
    command, lines = re.search("run `(.*?)`, then `systemctl edit iops-control`.* the lines (.*)", said).groups()
    drop_in = "/run/systemd/system/iops-control.service.d"
    machine.run(f"{command}; mkdir {drop_in}; echo '{lines.replace(' and ', chr(10))}' >{drop_in}/a.conf")
    machine.run(f"systemctl daemon-reload; systemctl restart iops-control; ls {folder}/state.db")
    machine.run(
        f"sed -i 1d /etc/iops/iops.toml; rm -r {drop_in}; systemctl daemon-reload; systemctl restart iops-control"
    )


def without_our_links(network):
    return [line for line in network.splitlines() if not re.search("to-bmsc|fe80::|enp0s|eth1", line)]


def assert_host_is_as_it_was(machine):
    assert without_our_links(machine.run(NETWORK)) == without_our_links(machine.untouched)


def test_stopping_leaves_the_host_as_it_was(machine):
    machine.run(f"systemctl stop {UNITS}")
    assert_host_is_as_it_was(machine)
    machine.run(f"systemctl start {UNITS}; systemctl kill -s KILL iops-dataplane; systemctl stop {UNITS}")
    assert_host_is_as_it_was(machine)


def run_on_the_next_host(machine, config, address):
    """The next host is a network namespace, in which the two units run. The core's end of the link is eth1."""
    machine.run(
        f"""ip address add 10.200.0.1/24 dev eth1; ip link set eth1 up; ethtool -K eth1 tx off
        for unit in {UNITS}; do
            mkdir -p /run/systemd/system/$unit.service.d
            echo '[Service]\nNetworkNamespacePath=/run/netns/next' >/run/systemd/system/$unit.service.d/a.conf
        done
        echo {shlex.quote(config)} >/etc/iops/iops.toml
        systemctl daemon-reload; systemctl start {UNITS}"""
    )
    route = re.search("`(ip route add .*?)`", PAGE)[1].replace("eth1", address)
    assert route in machine.attempt("ip netns exec next iopsctl doctor")[1]
    machine.run(f"ip netns exec next {route}")
    follow(machine, "On the next host")
    machine.run("systemctl restart osmo-ggsn")
    wait_for(lambda: "Calls go" in machine.run("systemctl status iops-attach@ogstun"), "the unit to attach", 60)
    restart_modems(machine, "alice", "bob")
    for block in blocks("7. Make a group call"):
        said = as_user(machine, block.replace("10.45.0.1:", "10.200.0.2:") + "sleep 2")
    assert "answered 100 of 100" in said


def test_the_forwarder_on_the_next_host(machine):
    machine.run(
        f"""systemctl stop bob; systemctl reset-failed; systemctl stop {UNITS}
        ip netns add next
        ip link add eth1 type veth peer name eth1 netns next
        ip -n next link set eth1 up; ip -n next link set lo up; ip -n next address add 10.200.0.2/24 dev eth1"""
    )
    run_on_the_next_host(machine, blocks("On the next host", "toml")[0], "eth1")
    assert "XDP keeps room in the ring" in machine.run("iopsctl status")
    machine.run(f"systemctl stop bob; systemctl reset-failed; systemctl stop {UNITS}; ip link delete eth1")


def test_a_nic_that_dpdk_owns(machine):
    def ours(text):
        return text.replace("0000:3b:00.0", "0000:00:11.0").replace("[2, 3]", "[1]")

    as_user(machine, ours(blocks("On a NIC that DPDK owns")[0]).replace("sudo apt install -y driverctl", ""))
    machine.run("ip link set enp0s16 name eth1")
    run_on_the_next_host(machine, ours(blocks("On a NIC that DPDK owns", "toml")[0]), "iops0")
    shown = machine.run("iopsctl status")
    assert "net_e1000_em cannot steer packets by address" in shown, shown
    assert machine.run("systemctl show --value -p NRestarts iops-dataplane") == "0"


def test_removing_and_purging(machine):
    remove, purge = blocks("Upgrading and removing")
    machine.run("echo '[sgi]\ninterface = \"byhand\"' >/run/by-hand.toml; ip tuntap add tun7 mode tun")
    machine.run(
        "ip address add 10.45.9.1/24 dev tun7; ip link set tun7 up; iopsctl attach tun7 --config /run/by-hand.toml"
    )
    as_user(machine, remove)
    assert machine.attempt("pgrep '^iops(ctl|-control|-dataplane)'")[0] == 1
    assert "clsact" not in machine.run("tc qdisc")
    machine.run("ip link delete tun7; ls /var/lib/iops/state.db")
    assert_host_is_as_it_was(machine)
    as_user(machine, purge)
    assert (
        machine.run("find /etc /var/lib /run -name '*iops*' -not -name 60-iops.conf -not -path '/run/systemd/*'") == ""
    )
