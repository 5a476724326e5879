"""Group calls on bearers: Map and Unmap, announcements, and members who move between unicast, LTE and 5G."""

import email
import socket
import struct
from functools import partial
from xml.etree import ElementTree

import pytest
from core5g import Mbsmf
from lab.bmsc import TERMINATED, Bmsc, broadcast
from lab.client import SIP_SERVER, Client
from lab.netns import wait_for
from lab.site import BMSC_ADDRESS
from lab.phone import Phone, discovery, uri
from rigs import ALICE, BOB, FIRE, inbound, number_of, numbered, tshark_fields
from signalling import MBMS, usage

pytestmark = pytest.mark.sanitized
FIRE_ID = uri("fire")
MBS = "application/vnd.3gpp.mcptt-mbs-usage-info+xml"


def test_map_precedes_a_burst_and_unmap_follows_with_control_dead(memif, folder):
    rig = memif(bearers={"silence": "700ms", "media_port": 40002})
    rig.forwarder.batch(
        "bearer add lte --to 10.201.0.9:5000 --tmgi 00000199f907",
        "bearer add nr --to 10.201.0.9:5001 --tmgi 00000299f907 --kind 5g-broadcast",
        "group add sip:g@x --address 239.10.0.2 --bearer lte --bearer nr --delivery bearer",
        f"user add alice --address {ALICE} --group sip:g@x",
    )
    rig.forwarder.kill("control")
    talk = inbound(ALICE, "239.10.0.2")
    for number in range(200):
        rig.send(numbered(talk, number))
    frames = rig.collect(2 * (200 + 2 + 3))

    for port, name in ((5000, b"MCMC"), (5001, b"MCSC")):
        inner = [frame[28:] for frame in frames if frame[36:38] == port.to_bytes(2, "big")]
        order = [(frame[42] & 1, frame[50:54]) if frame[43] == 204 else number_of(frame) for frame in inner]
        assert order[0] == (0, name) and order[-3:] == [(1, name)] * 3
        assert [each for each in order[1:-3] if each != (0, name)] == list(range(200))
        assert order[1:].count((0, name)) >= 1
    payload = frames[0][70:]
    vector = "80cc000b 4d434d43 02077369 703a6740 78000000 01060000 0199f907 000e1200 00009c43 00009c42 ef0a0002"
    assert payload[:4] + payload[8:] == bytes.fromhex(vector)

    options = ["-d", "udp.port==5000-5001,ip", "-d", "udp.port==40010,rtcp"]
    fields = [
        "ip.dst",
        "ip.checksum.status",
        "udp.checksum.status",
        "rtcp.app.name",
        "rtcp.app.subtype",
        "rtcp.length_check",
    ]
    judged = set(tshark_fields(folder, frames, "rtcp && !_ws.malformed", *fields, options=options))
    assert judged == {
        f"10.201.0.9,239.255.0.180\t1,1\t1,1\t{name}\t{n}\t1" for name in ("MCMC", "MCSC") for n in (0, 1)
    }


def outline(element):
    return (element.tag.split("}")[1], [outline(child) for child in element] or element.text)


def parts(message):
    whole = email.message_from_string(f"Content-Type: {message.headers['Content-Type']}\n\n{message.body}")
    found = {part.get_content_type(): part.get_payload() for part in whole.walk() if not part.is_multipart()}
    return {
        kind: body if kind == "application/sdp" else outline(ElementTree.fromstring(body))[1]
        for kind, body in found.items()
    }


def status(word, *tmgis):
    said = f"<mbms-listening-status>{word}</mbms-listening-status>" + "".join(f"<TMGI>{each}</TMGI>" for each in tmgis)
    return usage(f"<mbms-listening-status>{said}</mbms-listening-status>")


def test_bearers_are_announced_reported_on_and_cancelled(new_forwarder):
    control = new_forwarder({"sip": {"listen": ["127.0.0.1:5060"]}}).start("control")
    for name in ("alice", "bob"):
        control.ctl(f"account add {name} --password-stdin --service-id {uri(name)}", "secret-" + name)
    control.batch(
        "bearer add cell --to 10.201.0.9:5000 --tmgi 00000199f907",
        f"group add {FIRE_ID} --address {FIRE} --bearer cell",
    )
    alice, bob = Phone(control.host, "alice"), Phone(control.host, "bob")

    def report(body, phone=alice, kind=MBMS):
        return phone.ask("MESSAGE", {"Content-Type": kind}, body).status

    def listening():
        return control.json(f"user show {uri('alice')}")["listening"]

    assert report(status("listening", "00000199f907")) == 403
    assert bob.publish(discovery("bob", BOB)).status == 200
    assert alice.publish(discovery("alice", ALICE, f"<group>{FIRE_ID}</group>")).status == 200
    announced = parts(alice.next_request())
    areas = ("mbms-service-areas", [("mbms-service-area-id", "0001")])
    assert announced[MBMS] == [
        ("announcement", [("TMGI", "00000199f907"), ("QCI", "65"), areas, ("GPMS", "3")]),
        ("version", "1"),
    ]
    assert (
        announced["application/sdp"].split("m=")[3].split()
        == "application 40010 udp MCPTT c=IN IP4 239.255.0.180/64".split()
    )

    assert report(status("listening", "00000999f907")) == 404
    assert report(status("maybe", "00000199f907")) == report(status("listening", "xyz")) == report("<a") == 400
    assert report("hello", kind="text/plain") == 415 and report("x", kind="multipart/mixed;boundary=b") == 400
    assert (
        alice.exchange(alice.compose("MESSAGE", {"Content-Type": MBMS}, status("listening", "000001"), False)).status
        == 401
    )
    assert (
        bob.ask(
            "MESSAGE", {"Content-Type": MBMS, "From": f"<{uri('alice')}>;tag=1"}, status("listening", "000001")
        ).status
        == 403
    )
    for broken in ("--b", "--b--", "--b\r\n--b\0\r\n", "--b\r\n\r\n" * 10 + "--b--"):
        assert report(broken, kind="multipart/mixed;boundary=b") == 400
    assert listening() == []
    both = "--b\r\nContent-Type: text/plain\r\n\r\nhello\r\n"
    both += f"--b\r\nContent-Type: {MBMS}\r\n\r\n{status('listening', '00000199F907')}\r\n--b--\r\n"
    assert report(both, kind='multipart/mixed;boundary="b"') == 200 and listening() == ["cell"]
    assert alice.publish(discovery("alice", ALICE, f"<group>{FIRE_ID}</group>")).status == 200 and listening() == [
        "cell"
    ]

    control.kill("control")
    control.start("control")
    assert announced in [parts(each) for each in (alice.next_request(), alice.next_request())] and listening() == [
        "cell"
    ]

    # A handset that restarts has unicast until it reports again.
    alice = Phone(control.host, "alice")
    assert alice.publish(discovery("alice", ALICE, f"<group>{FIRE_ID}</group>")).status == 200 and listening() == []
    assert parts(alice.next_request()) == announced
    assert report(status("listening", "000001"), alice) == 200

    control.ctl("bearer add cell --to 10.201.0.9:5000 --tmgi 00000199f907 --kind 5g-multicast")
    assert parts(alice.next_request())[MBMS] == [("announcement", [("TMGI", "00000199f907")]), ("version", "1")]
    named = [("mbs-session-id", "00000199f907"), ("mbs-session-mode", "multicast")]
    related = [("multicast-mbs-session-related-info", None)]
    rest = [
        ("GPMS", "3"),
        ("mbs-service-areas", [("mbs-service-area-id", "000001")]),
        ("report-ue-session-join-notification", "true"),
        *related,
    ]
    assert parts(alice.next_request())[MBS][0] == ("announcement", [("mbs-session-info", named + rest)])
    assert listening() == []
    join = "<mbs-multicast-joining-status>ue-session-join</mbs-multicast-joining-status>"
    join += "<mbs-session-id>00000199f907</mbs-session-id>"
    body = '<mcptt-mbs-usage-info xmlns="urn:3gpp:ns:mcpttMbsUsage:1.0">'
    body += f"<ue-session-join-notification>{join}</ue-session-join-notification></mcptt-mbs-usage-info>"
    assert report(body, alice, MBS) == 200 and listening() == ["cell"]
    control.ctl("bearer remove cell")
    assert parts(alice.next_request())[MBS][0] == ("announcement", [("mbs-session-info", named + related)])
    assert [each for each in bob.inbox + [bob.next_request(0.1)] if each and "TMGI" in each.body] == []


class Air:
    """A site with a BM-SC and an MB-SMF, each with a radio that reaches the handsets in its coverage."""

    def __init__(self, new_site, cleanup, **policy):
        mb2c = {"peer": f"{BMSC_ADDRESS}:3868", "identity": "bmsc.iops.example", **policy}
        tables = {"sip": {"listen": [SIP_SERVER]}, "mb2c": mb2c, "mbsmf": {"url": f"http://{BMSC_ADDRESS}:7777"}}
        self.site = site = new_site({**tables, "bearers": {"silence": "1s"}})
        self.coverage = {"lte": set(), "5g": set()}
        self.bmsc = Bmsc(site.bmsc_host, BMSC_ADDRESS, partial(self.radiate, "lte"))
        self.mbsmf = Mbsmf(site.bmsc_host, BMSC_ADDRESS, partial(self.radiate, "5g"))
        cleanup.callback(self.bmsc.close)
        cleanup.callback(self.mbsmf.close)
        self.ctl = site.forwarder.ctl

    def radiate(self, radio, packet):
        broadcast([self.site.radios[name] for name in list(self.coverage[radio])], packet)

    def join(self):
        self.clients = {
            name: Client(self.site, name, f"--group={FIRE_ID}={FIRE}") for name in ("alice", "bob", "carol")
        }

    def move(self, name, radio):
        """Into the new coverage, and out of the old once the forwarder knows."""
        self.coverage.get(radio, set()).add(name)
        self.clients[name].tell(f"receive {radio}", "not listening" if radio == "none" else "listening")
        wait_for(
            lambda: len(self.site.forwarder.json(f"user show {uri(name)}")["listening"]) == (radio != "none"),
            "the reports",
        )
        for other in set(self.coverage) - {radio}:
            self.coverage[other].discard(name)

    def until_copies(self, unicast, bearer):
        def counts():
            verdict = self.site.forwarder.json(f"explain {ALICE} {FIRE}")
            return verdict["unicast_copies"], verdict["bearer_copies"]

        wait_for(lambda: counts() == (unicast, bearer), f"{unicast} unicast and {bearer} bearer copies")

    def state(self, name):
        return self.site.forwarder.json(f"bearer show {name}")["state"]


def test_members_move_among_unicast_lte_and_5g_in_mid_call_without_a_gap(new_site, cleanup):
    air = Air(new_site, cleanup)
    air.site.forwarder.batch(
        "bearer add lte",
        "bearer add nr --kind 5g-multicast",
        f"group add {FIRE_ID} --address {FIRE} --bearer lte --bearer nr",
    )
    wait_for(lambda: (air.state("lte"), air.state("nr")) == ("active", "inactive"), "both bearers")
    air.join()
    alice, bob, carol = air.clients.values()
    air.move("alice", "lte")
    air.move("bob", "5g")
    air.until_copies(2, 1)

    alice.tell(f"talk {FIRE_ID} 8", "")
    air.until_copies(1, 2)  # the talk has activated the session, so all three ways are in use
    for name, radio, copies in (
        ("carol", "lte", (0, 2)),
        ("bob", "lte", (0, 1)),
        ("carol", "5g", (0, 2)),
        ("bob", "none", (1, 2)),
    ):
        air.move(name, radio)
        air.until_copies(*copies)
    assert "talked" not in alice.log.read_text()
    said = alice.expect("talked")
    assert (
        "10.45.0.3 answered 400 of 400" in said
        and "10.45.0.4 answered 400 of 400" in said
        and "10.45.0.2 answered" not in said
    )
    assert "is mapped" in carol.log.read_text()
    carol.expect(f"{FIRE_ID} is unmapped")
    wait_for(lambda: air.state("nr") == "inactive", "the session to be deactivated")
    names = [
        {packet[36:40] for packet in packets if packet[29] == 204}
        for packets in (*(each.packets for each in air.bmsc.bearers.values()), air.mbsmf.packets)
    ]
    assert names == [{b"MCMC"}, {b"MCSC"}]
    assert air.site.forwarder.drops() == {}


def test_a_dynamic_bearer_comes_with_a_call_is_lost_and_goes_with_it(new_site, cleanup):
    air = Air(new_site, cleanup, dynamic_members=3)
    air.join()
    alice, bob, _ = air.clients.values()
    air.coverage["lte"].add("bob")
    bob.tell("receive lte", "")
    wait_for(lambda: air.site.forwarder.json("status")["control"]["peers"]["mb2c"]["problem"] is None, "the BM-SC")
    assert air.bmsc.bearers == {}

    alice.tell(f"talk {FIRE_ID} 5", "")
    bob.expect("is mapped")
    air.until_copies(1, 1)
    assert "dynamic" not in air.ctl("export")
    air.bmsc.capacity = 0
    air.bmsc.tell(*air.bmsc.bearers, TERMINATED)
    bob.expect("is cancelled")
    air.until_copies(2, 0)
    air.bmsc.capacity = 1
    # Only the packet that was on its way to the BM-SC can be lost.
    assert int(alice.expect("talked").split("10.45.0.3 answered ")[1].split()[0]) >= 240
    wait_for(lambda: air.site.forwarder.json("bearer list") == [] and not air.bmsc.expiries, "the bearer to go")


def test_plain_multicast_reaches_a_source_specific_socket(new_site, cleanup):
    air = Air(new_site, cleanup)
    site, ears = air.site, []
    for port in (40010, 40000):
        ears.append(cleanup.enter_context(site.bmsc_host.socket(socket.AF_INET)))
        ears[-1].bind(("232.1.0.1", port))
        ears[-1].setsockopt(
            socket.IPPROTO_IP, 39, b"".join(map(socket.inet_aton, ("232.1.0.1", BMSC_ADDRESS, "10.201.0.2")))
        )  # IP_ADD_SOURCE_MEMBERSHIP
        ears[-1].settimeout(10)
    site.forwarder.batch(
        "bearer add nr --kind 5g-broadcast --ssm 10.201.0.2,232.1.0.1",
        f"group add fire --address {FIRE} --bearer nr --delivery bearer",
    )
    site.add_user("alice", "--group fire")
    wait_for(lambda: air.state("nr") == "active", "the session")
    for words in (b"radio check", b"long".ljust(3000)):
        site.handsets["alice"].say(FIRE, words)
        assert ears[1].recvfrom(4096) == (words, ("10.201.0.2", 40000))
    mapped = ears[0].recv(4096)
    assert mapped[8:12] == b"MCSC" and mapped.endswith(struct.pack("!I4s", 40000, socket.inet_aton("232.1.0.1")))
