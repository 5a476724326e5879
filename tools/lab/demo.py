"""Runs a small site in network namespaces, plays some calls, and prints what each party really received."""

import argparse
import json
import os
import select
import shutil
import signal
import socket
import statistics
import struct
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path

from .bmsc import TERMINATED, Bmsc, broadcast
from .client import SIP_SERVER, Client
from .forwarder import BUILD
from .handset import Handset
from .netns import LabError, require_root, run, wait_for
from .pair import PairSite
from .site import BMSC_ADDRESS, Site
from .voice import FIRE, FIRE_ID

FOLDER = Path("/run/iops-demo")
LEDGER = FOLDER / "started.json"
PAGE_PORT = 9465
CREW = ["alice", "bob", "carol", "dave", "erin", "frank"]


@dataclass
class Stream:
    label: str
    talker: Handset
    hearer: Handset
    per_second: int
    size: int
    sent: int = 0
    delays: list[float] = field(default_factory=list)


class Demo:
    def __init__(self, site: Site) -> None:
        self.site, self.handsets, self.forwarder = site, site.handsets, site.forwarder
        self.clients: dict[str, Client] = {}
        self.failures = 0
        self.radios = [site.radios[name] for name in CREW]
        self.bmsc = Bmsc(site.bmsc_host, BMSC_ADDRESS, self.radiate)
        self.on_air: list[bytes] = []

    def radiate(self, packet: bytes) -> None:
        self.on_air.append(packet)
        broadcast(self.radios, packet)

    def leave_bmsc_running(self) -> None:
        """Hand over to a simulator in a process of its own. To the forwarder, the BM-SC has restarted."""
        self.bmsc.close()
        host = self.site.bmsc_host
        command = [sys.executable, "-B", "-m", "lab.bmsc", host.name, BMSC_ADDRESS, *self.radios]
        host.start(*command, log=FOLDER / "bmsc.log", pass_fds=self.radios)

    def await_answer(self, line: str, **fields: object) -> None:
        wait_for(lambda: bool(fields.items() <= self.forwarder.json(line).items()), f"`{line}` to give {fields}")

    def ctl(self, line: str) -> None:
        print(f"  $ iopsctl {line}")
        for output in self.forwarder.ctl(line).splitlines():
            print(f"    {output}")

    def require(self, good: bool, what: str) -> None:
        if not good:
            self.failures += 1
            print(f"  WRONG: {what}")

    def play(self, talker: str, to: str, words: str, hearers: list[str]) -> None:
        """Say the words, print who got them, and count a failure unless it was exactly `hearers`."""
        print(f"  {talker} says {words!r} to {to}")
        self.handsets[talker].say(to, words.encode())
        got = self.report_air(words) if "BM-SC" in hearers else []
        for name, handset in self.handsets.items():
            for heard in handset.hear(int(name in hearers)):
                print(f"    {name:<7}got {heard.payload.decode()!r} from {heard.source}, DSCP {heard.dscp}")
                got.append((name, heard.payload))
        if not got:
            print("    nobody got it")
        self.require(got == [(name, words.encode()) for name in hearers], f"expected it at: {hearers}")

    def report_air(self, words: str) -> list[tuple[str, bytes]]:
        """Print what the BM-SC was given to broadcast, up to the words."""
        count = wait_for(
            lambda: next((n for n, each in enumerate(self.on_air, 1) if each[28:] == words.encode()), 0),
            "the BM-SC to get them",
        )
        *before, inner = self.on_air[:count]
        maps = [packet for packet in before if packet[36:40] == b"MCMC"]
        self.require(bool(maps), "expected a Map first")
        for packet in maps[:1]:
            print(f"    BM-SC  got Map Group To Bearer for {packet[42 : 42 + packet[41]].decode()}")
        print(f"    BM-SC  got {words!r} from {ip_address(inner[12:16])} to {ip_address(inner[16:20])}")
        return [("BM-SC", inner[28:])]

    def tell(self, name: str, action: str, expected: str) -> str:
        """Have the handset's iops-ue do something, and print what it says."""
        print(f"  {name}> {action}")
        self.clients[name].expect("")  # what it said earlier is old news
        said = self.clients[name].tell(action, expected)
        print("".join(f"    {line}\n" for line in said.splitlines()), end="")
        return said

    def discovery(self) -> None:
        print("\nThe forwarder asks the BM-SC simulator for a broadcast bearer over MB2-C")
        self.ctl("bearer add cell1")
        self.ctl(f"group add {FIRE_ID} --address {FIRE} --bearer cell1")
        self.await_answer("bearer show cell1", state="active")
        self.ctl("bearer list")
        print("\nThe crew's handsets run iops-ue, and are discovered over SIP")
        for name in CREW:
            self.clients[name] = Client(self.site, name, f"--group={FIRE_ID}={FIRE}" if name in CREW[:4] else "")
        self.ctl("user list")
        self.tell("alice", f"watch {FIRE_ID}", "has 3 other members")
        self.require("50 of 50" in self.tell("alice", f"talk {self.handsets['bob'].id} 1", "talked"), "speech was lost")

    def calls(self) -> None:
        alice, bob, dave = (self.handsets[name] for name in ("alice", "bob", "dave"))
        print("\nA private call, in IPv4 and IPv6")
        self.play("alice", bob.v4, "bob, radio check", ["bob"])
        self.play("bob", alice.v6, "loud and clear", ["alice"])
        print("\nA group call: dave listens to the broadcast bearer, and the others get unicast")
        membership = socket.inet_aton(FIRE) + socket.inet_aton(dave.v4)
        dave.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        self.tell("dave", "receive lte", "listening")
        self.await_answer(f"explain {alice.v4} {FIRE}", unicast_copies=2)
        self.play("alice", FIRE, "all units, north side", ["BM-SC", "bob", "carol", "dave"])
        print("\nThe BM-SC ends the bearer and has no room for another, so dave gets unicast again")
        self.bmsc.capacity = 0
        self.bmsc.tell(next(iter(self.bmsc.bearers)), TERMINATED)
        self.await_answer("bearer show cell1", state="failed")
        print(f"    cell1 has failed: {self.forwarder.json('bearer show cell1')['cause']}")
        self.play("alice", FIRE, "hold your positions", ["bob", "carol", "dave"])
        self.bmsc.capacity = 100
        print("\nA stranger is refused")
        self.play("mallory", bob.v4, "let me in", [])
        self.play("mallory", FIRE, "anyone there?", [])
        self.ctl(f"explain {self.handsets['mallory'].v4} {FIRE}")
        self.require(self.forwarder.drops() == {"unknown_source": 2}, "expected two unknown_source drops")

    def overload(self) -> None:
        alice, bob, carol, dave, erin, frank = (self.handsets[name] for name in CREW)
        print("\nOverload: erin sends five times what the radio can take")
        self.ctl("set sgi.rate 2mbit")
        self.tell("alice", "priority emergency", "priority is")
        self.await_answer("bearer show cell1", state="active", priority="emergency")
        print(f"    BM-SC  has cell1 again, now with ARP priority level {next(iter(self.bmsc.bearers.values())).arp}")
        self.tell("carol", "priority imminent-peril", "priority is")
        streams = [
            Stream("emergency", alice, bob, 50, 73),
            Stream("imminent-peril", carol, dave, 50, 73),
            Stream("normal", frank, erin, 50, 73),
            Stream("normal, flood", erin, frank, 1000, 1200),
        ]
        run_streams(streams, seconds=2)
        print(f"    {'CLASS':<16}{'CALL':<14}{'SENT':>6}{'LOST':>7}{'MEDIAN DELAY':>15}")
        for stream in streams:
            lost = stream.sent - len(stream.delays)
            print(
                f"    {stream.label:<16}{stream.talker.name + ' > ' + stream.hearer.name:<14}{stream.sent:>6}"
                f"{lost / stream.sent:>7.0%}{statistics.median(stream.delays or [0]) * 1000:>12.1f} ms"
            )
            self.require((lost > 0) == (stream is streams[-1]), "only the flood should lose packets")
        self.forwarder.ctl("unset sgi.rate")
        for name in ("alice", "carol"):
            self.clients[name].tell("priority normal", "priority is")


def takeover() -> bool:
    """Plays at a site of its own, and returns whether all went as it should."""
    print("\nAt a site with two boxes and keepalived, the active one loses power while alice talks in an emergency")
    site = PairSite("iops-pair", FOLDER / "pair")
    try:
        site.build(["alice", "bob"], {"sip": {"listen": [SIP_SERVER]}})
        clients = [Client(site, name, f"--group={FIRE_ID}={FIRE}") for name in site.handsets]
        clients[0].tell("priority emergency", "priority is")
        alice, bob = site.handsets.values()
        words = (
            "mayday mayday, the roof is coming down on the north side, all crews get out of the building now".split()
        )
        power_cut = threading.Thread(target=site.power_off, args=[site.forwarder])
        for number, word in enumerate(words):
            if number == 5:
                power_cut.start()
            alice.say(FIRE, f"{number} {word}".encode())
            time.sleep(0.15)
        power_cut.join()
        heard = {int(each.payload.split()[0]): each.dscp for each in bob.hear()}
        print("  alice says:", *words)
        print("  bob hears: ", *(word if number in heard else "." * len(word) for number, word in enumerate(words)))
        print("  $ iopsctl log --since 1m    # on the other box")
        print("".join(f"    {line}\n" for line in site.standby.ctl("log --since 1m").splitlines()[-4:]), end="")
        if heard.get(len(words) - 1) != 46:
            print("  WRONG: expected the end of the sentence, still marked as an emergency")
        return heard.get(len(words) - 1) == 46
    finally:
        site.close()


def publish_page(site: Site) -> str:
    """The page is on the loopback of the forwarder's namespace. This brings it to the host's, and gives its address."""
    with socket.socket() as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with suppress(OSError):
            listener.bind(("127.0.0.1", PAGE_PORT))
        if listener.getsockname()[1] == 0:
            listener.bind(("127.0.0.1", 0))
        listener.listen()
        command = [sys.executable, Path(__file__).with_name("relay.py"), listener.fileno(), PAGE_PORT]
        site.forwarder.host.start(*command, log=FOLDER / "page.log", pass_fds=[listener.fileno()])
        return f"http://127.0.0.1:{listener.getsockname()[1]}/"


def run_streams(streams: list[Stream], seconds: float) -> None:
    by_hearer = {stream.hearer: stream for stream in streams}
    start = time.monotonic()
    while (elapsed := time.monotonic() - start) < seconds + 0.5:
        for stream in streams:
            while stream.sent < min(elapsed, seconds) * stream.per_second:
                stream.talker.say(stream.hearer.v4, struct.pack("d", time.monotonic()).ljust(stream.size))
                stream.sent += 1
        for hearer in select.select(list(by_hearer), [], [], 0.001)[0]:
            by_hearer[hearer].delays.append(time.monotonic() - struct.unpack_from("d", hearer.take().payload)[0])


def write_ledger(site: Site) -> None:
    LEDGER.write_text(json.dumps({host.name: [each.pid for each in host.processes] for host in site.hosts}))


def take_down() -> None:
    """Remove a site that --keep left: the processes that it started, and its namespaces."""
    for host, pids in (json.loads(LEDGER.read_text()) if LEDGER.exists() else {}).items():
        with suppress(LabError, ProcessLookupError):
            for pid in set(pids) & set(map(int, run("ip", "netns", "pids", host).split())):
                os.kill(pid, signal.SIGKILL)
        with suppress(LabError):
            run("ip", "netns", "delete", host)
    shutil.rmtree(FOLDER, ignore_errors=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/demo", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="leave the site up, to explore with iopsctl")
    parser.add_argument("--down", action="store_true", help="take down a site that --keep left")
    arguments = parser.parse_args()
    require_root("tools/demo")
    take_down()
    if arguments.down:
        return 0

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    site, kept = Site("iops", FOLDER), ""
    try:
        print("Starting the site: handsets - core - SGi - forwarder - MB2 - BM-SC simulator")
        mb2c = {"peer": f"{BMSC_ADDRESS}:3868", "identity": "bmsc.iops.example"}
        site.build([*CREW, "mallory"], {"sip": {"listen": [SIP_SERVER]}, "mb2c": mb2c, "web": {}})
        demo = Demo(site)
        site.cleanup.callback(demo.bmsc.close)
        wait_for(lambda: not site.forwarder.json("status")["control"]["peers"]["mb2c"]["problem"], "the BM-SC")
        demo.ctl("status")
        demo.discovery()
        write_ledger(site)
        demo.calls()
        demo.overload()
        demo.failures += not takeover()
        print(f"\n{demo.failures} things went wrong." if demo.failures else "\nEverything arrived as it should.")
        if arguments.keep:
            demo.leave_bmsc_running()
            kept = publish_page(site)
            write_ledger(site)
        return int(demo.failures > 0)
    except LabError as error:
        print(f"The demo failed: {error}", file=sys.stderr)
        return 1
    finally:
        if kept:
            print(
                f"\nThe site is still up. Its live page is at {kept}\nTry:\n"
                f"  sudo {BUILD}/iopsctl --socket {site.forwarder.socket}\n"
                "  sudo ip netns exec iops-alice ping 10.45.0.3\n  sudo tools/demo --down"
            )
        else:
            site.close()
            shutil.rmtree(FOLDER, ignore_errors=True)


if __name__ == "__main__":
    sys.exit(main())
