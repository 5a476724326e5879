"""Each kind of port, and the faults that ports have in the field."""

import socket
import subprocess
import time
from pathlib import Path

import pytest
from lab.handset import Listener
from lab.netns import wait_for
from memif import Memif
from rigs import (
    ALICE,
    ALICE6,
    BOB,
    BOB6,
    CAROL,
    CREW,
    FIRE,
    GATEWAY_MAC,
    OUR_MAC,
    inbound,
    number_of,
    numbered,
    outbound,
    tshark_fields,
    unaccounted,
)
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import Ether
from scapy.utils import rdpcap, wrpcap

pytestmark = pytest.mark.sanitized
FROM_GATEWAY = Ether(src=GATEWAY_MAC, dst=OUR_MAC)
TAPPED = {
    "interface": None,
    "device": "net_af_packet0,iface=sgi",
    "host_tap": "iops0",
    "addresses": ["10.200.0.2/24", "fd00:200::2/64"],
}


def tagged(frame, vlan):
    return frame[:12] + b"\x81\x00" + vlan.to_bytes(2, "big") + frame[12:]


def test_xdp_takes_only_session_traffic(veth):
    rig = veth()
    rig.assert_forwards()
    assert "allmulti 1" in rig.box.ip("-details link show sgi")
    before = rig.forwarder.json("stats")["received"]
    for address in ("10.200.0.2", "fd00:200::2"):
        rig.gateway.run("ping", "-c1", "-W5", address)
    sip = Listener(rig.box, 40000)
    rig.send(inbound(ALICE, "10.200.0.2"))
    assert len(sip.hear(1)) == 1
    rig.send(inbound(ALICE, "224.0.0.251"))
    rig.send(bytes(FROM_GATEWAY / IP(src=ALICE, dst=FIRE, proto=2, ttl=1) / bytes(8)))
    rig.collect(0)
    assert rig.forwarder.json("stats")["received"] == before


@pytest.mark.parametrize("cores", [[1], [0, 1]])
def test_every_queue_is_served_and_each_sender_stays_in_order(veth, cores):
    rig = veth(queues=4, tables={"dataplane": {"cores": cores}})
    senders = [f"10.45.1.{host}" for host in range(1, 33)]
    rig.forwarder.batch(*(f"user add {each} --address {each}" for each in senders))
    frames, got = [inbound(sender, BOB) for sender in senders], []
    for number in range(20):
        for frame in frames:
            rig.send(numbered(frame, number))
        got += rig.receive(0.01)
    got += rig.collect(640 - len(got))
    for frame in frames:
        assert [number_of(each) for each in got if each[26:30] == frame[26:30]] == list(range(20))
    workers = rig.forwarder.json("stats")["workers"]
    assert len(workers) == len(cores) and all(worker["received"] for worker in workers)


def test_an_interface_with_many_queues(veth):
    rig = veth(queues=40)
    rig.assert_forwards()
    port = rig.forwarder.json("status")["dataplane"]["ports"]["sgi"]
    assert (port["queues"], port["xdp_mode"]) == (40, "copy")
    assert rig.forwarder.json("stats")["ports"]["sgi"]["nic_drops"] == 0


def test_an_interface_whose_driver_has_no_xdp_works_and_says_so(veth):
    rig = veth(start=False, tables={"sgi": {"interface": "bridge"}})
    rig.box.ip("address flush sgi", f"link add bridge address {OUR_MAC} type bridge", "link set sgi master bridge")
    rig.box.add_addresses("bridge", "10.200.0.2/24", "fd00:200::2/64")
    rig.forwarder.start().batch(*CREW)
    rig.wait_until_forwarding()
    assert "in generic mode" in rig.forwarder.ctl("status") and "refuses XDP" in rig.forwarder.ctl("status")


def test_vlan_works_whether_or_not_the_tag_was_stripped(veth):
    rig = veth(tables={"sgi": {"vlan": 100, "gateway_mac": GATEWAY_MAC}})
    for frame in (tagged(inbound(ALICE, BOB), 100), inbound(ALICE, BOB)):
        assert rig.exchange(frame) == [tagged(outbound(ALICE, BOB), 100)]
    assert rig.exchange(tagged(inbound(ALICE, BOB), 101), 0) == []


def test_gateway_is_followed_when_its_mac_changes_in_silence(veth):
    rig = veth()
    rig.assert_forwards()
    rig.gateway.ip("link set eth1 arp off", "link set eth1 address 02:00:00:00:00:77", "link set eth1 arp on")
    rig.wait_until_forwarding(mac="02:00:00:00:00:77")


def test_absent_gateway_is_reported_and_found_later(veth):
    rig = veth(start=False, tables={"sgi": {"gateways": ["10.200.0.9"]}})
    for daemon in ("control", "dataplane"):
        rig.forwarder.launch(daemon)
    wait_for(lambda: "the gateway's MAC is not known" in rig.forwarder.attempt("status").stdout, "the complaint")
    rig.forwarder.batch(*CREW)
    assert rig.exchange(inbound(ALICE, BOB), 0) == []
    assert rig.forwarder.drops() == {"no_neighbour": 1}
    rig.gateway.add_addresses("eth1", "10.200.0.9/24")
    rig.forwarder.wait_until_ready()
    rig.assert_forwards()


def test_a_port_given_more_queues_is_opened_again(veth):
    rig = veth(queues=2, start=False)
    rig.box.run("ethtool", "-L", "sgi", "rx", "1", "tx", "1")
    rig.forwarder.start().batch(*CREW)
    rig.box.run("ethtool", "-L", "sgi", "rx", "2", "tx", "2")
    wait_for(lambda: "2 queues" in rig.forwarder.log("dataplane"), "the port to be opened again")
    rig.wait_until_forwarding()
    rig.assert_forwards()


def test_link_flap_and_lost_interface_need_no_restart(veth, cleanup):
    rig = veth()
    events = cleanup.enter_context(
        subprocess.Popen(rig.forwarder.command("events --count 2 --seconds 20"), stdout=subprocess.PIPE, text=True)
    )
    time.sleep(0.5)
    rig.gateway.ip("link set eth1 down")
    wait_for(lambda: "the sgi link is down" in rig.forwarder.attempt("status").stdout, "the link to go down")
    rig.gateway.ip("link set eth1 up", "address add fd00:200::1/64 dev eth1")
    rig.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    rig.wait_until_forwarding()
    assert [line.split()[1:] for line in events.stdout] == [["link", "sgi", "down"], ["link", "sgi", "up"]]

    rig.box.ip("link delete sgi")
    wait_for(lambda: "there is no interface sgi" in rig.forwarder.attempt("status").stdout, "the port to close")
    rig.plug_in()
    rig.wait_until_forwarding()
    assert unaccounted(rig.forwarder.json("stats")) == 0


def test_host_tap_answers_for_a_port_that_dpdk_owns_and_is_rate_limited(veth):
    rig = veth(tables={"sgi": TAPPED, "dataplane": {"host_rate": 100}})
    rig.assert_forwards()
    for address in ("10.200.0.2", "fd00:200::2"):
        rig.gateway.run("ping", "-c1", "-W5", address)
    rig.box.ip("route add 10.45.0.0/16 via 10.200.0.1")
    rig.collect(0)
    sip = Listener(rig.box, 40000)
    rig.send(inbound(ALICE, "10.200.0.2", b"REGISTER"))
    assert sip.hear(1)[0].payload == b"REGISTER"
    sip.socket.sendto(b"200 OK", ("::ffff:" + ALICE, 40000))
    assert rig.collect(1)[0].endswith(b"200 OK")

    flood, voice = inbound(ALICE, "10.200.0.2"), inbound(ALICE, BOB)
    for _ in range(20):
        for frame in [flood] * 50 + [voice]:
            rig.send(frame)
        assert rig.collect(1) == [outbound(ALICE, BOB)]
    # The gateway's kernel sends a few frames of its own.
    assert 1000 <= rig.forwarder.drops()["host_limited"] + len(sip.hear()) <= 1010
    assert rig.forwarder.drops()["host_limited"] > 0
    assert wait_for(lambda: unaccounted(rig.forwarder.json("stats")) == 0, "the counters to balance")


def test_pcap_files_with_a_worker_each(new_forwarder, folder):
    for name, sender in (("a", ALICE), ("b", CAROL)):
        wrpcap(str(folder / f"{name}.pcap"), [numbered(inbound(sender, FIRE), 0)] * 6000, linktype=1)
    files = ",".join(f"rx_pcap={folder}/{name}.pcap,tx_pcap={folder}/{name}-out.pcap" for name in "ab")
    forwarder = new_forwarder(
        {
            "dataplane": {"cores": [0, 1]},
            "max_age": {"normal": "off"},
            "sgi": {"device": "net_pcap0," + files, "mac": OUR_MAC, "gateway_mac": GATEWAY_MAC},
        }
    )
    forwarder.start("control").batch(*CREW)
    forwarder.start("dataplane")
    wait_for(lambda: forwarder.json("stats")["ports"]["sgi"]["sent"] == 24000, "all the copies")
    forwarder.stop()
    assert [bytes(each) for each in rdpcap(str(folder / "a-out.pcap"), 2)] == [
        numbered(outbound(ALICE, to, ttl=64), 0) for to in (BOB, CAROL)
    ]


def test_memif_clients_may_come_and_go_in_mid_traffic(memif):
    rig = memif(dataplane={"idle": "poll"})
    rig.forwarder.batch(*(f"user add u{n} --address 10.45.{n // 250 + 1}.{n % 250} --group fire" for n in range(500)))
    talk = inbound(ALICE, FIRE)
    for _ in range(50):
        for _ in range(200):
            rig.send(talk)
        rig.link.receive()
        rig.link.close()
        wait_for(lambda: not rig.forwarder.json("stats")["ports"]["sgi"]["up"], "the link to go down")
        rig.link = Memif(rig.path)
    rig.wait_until_forwarding()
    assert unaccounted(rig.forwarder.json("stats")) == 0


def test_full_ring_loses_nothing_and_buffers_come_back(memif):
    rig = memif(max_age={"normal": "off"})
    at_rest = rig.forwarder.json("stats")["ports"]["sgi"]["buffers_in_use"]
    rig.forwarder.ctl("user priority carol emergency")
    call = inbound(ALICE, BOB)
    for number in range(3000):
        rig.send(numbered(call, number))
    wait_for(lambda: rig.forwarder.json("stats")["queued"] == 3000 - 1024, "a full ring")  # or it would go sooner still
    rig.send(inbound(CAROL, BOB))
    wait_for(lambda: rig.forwarder.json("stats")["queued"] == 3001 - 1024, "the backlog")
    got = rig.collect(3001)
    assert got.pop(1024) == outbound(CAROL, BOB, dscp=46)
    assert [number_of(frame) for frame in got] == list(range(3000))
    assert rig.forwarder.json("stats")["ports"]["sgi"]["buffers_in_use"] == at_rest


def test_jumbo_frames_in_several_segments(memif, folder):
    rig = memif(sgi={"mtu": 9000}, bearers={"map_repeat": "off"})
    rig.forwarder.batch(
        "bearer add cell --to [fd00:201::9]:5000", f"group add fire --address {FIRE} --bearer cell --delivery both"
    )
    words = (bytes(range(251)) * 36)[:8972]
    frames = rig.exchange(inbound(ALICE, FIRE, words), 4)
    assert frames[2:] == [outbound(ALICE, to, words, ttl=64) for to in (BOB, CAROL)]
    assert tshark_fields(folder, frames[:2], "udp", "udp.checksum.status", "data.data") == [
        "1\t" + inbound(ALICE, FIRE, words)[14:].hex()
    ]


def test_fragments_options_and_extension_headers_satisfy_tshark(memif, folder):
    rig = memif()
    datagram = UDP(sport=1, dport=2) / bytes(3000)
    packets = fragment(IP(src=ALICE, dst=FIRE, options=[IPOption_Router_Alert()]) / datagram, 1000)
    packets += fragment6(
        IPv6(src=ALICE6, dst="ff05::1:1")
        / IPv6ExtHdrHopByHop()
        / IPv6ExtHdrFragment(id=7)
        / IPv6ExtHdrDestOpt()
        / datagram,
        1280,
    )
    for packet in reversed(packets):
        rig.send(bytes(FROM_GATEWAY / packet))
    judged = tshark_fields(
        folder,
        rig.collect(2 * len(packets)),
        f"udp && (ip.dst == {BOB} || ipv6.dst == {BOB6})",
        "udp.length",
        "udp.checksum.status",
    )
    assert judged == ["3008\t1"] * 2


def test_a_real_voice_capture_is_copied_intact(memif, folder):
    rig = memif()
    voice = rdpcap("/usr/share/sip-tester/g711a.pcap")
    for packet in voice:
        packet[IP].src, packet[IP].dst = ALICE, FIRE
        del packet[IP].chksum, packet[UDP].chksum
        rig.send(bytes(packet))
    frames = rig.collect(2 * len(voice))
    assert [frame[42:] for frame in frames[::2]] == [bytes(packet[UDP].payload) for packet in voice]
    judged = tshark_fields(
        folder,
        frames,
        "rtp.p_type == 8",
        "ip.checksum.status",
        "udp.checksum.status",
        options=["-d", f"udp.port=={voice[0][UDP].dport},rtp"],
    )
    assert judged == ["1\t1"] * len(frames)


def test_an_idle_worker_sleeps_unless_told_to_poll(memif):
    rig = memif()
    tasks = Path(f"/proc/{rig.forwarder.daemons['dataplane'].pid}/task").iterdir()
    [worker] = [task for task in tasks if (task / "comm").read_text().startswith("iops-worker")]

    def naps():
        def count():
            return int((worker / "status").read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0])

        time.sleep(0.1)
        before = count()
        time.sleep(0.2)
        return count() - before

    assert naps() > 0
    rig.assert_forwards()
    rig.forwarder.ctl("set dataplane.idle poll")
    assert naps() == 0
