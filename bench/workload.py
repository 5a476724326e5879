#!/usr/bin/env python3
"""Write matching traffic and users: frames.pcap, probe.pcap (one emergency call) and users.txt (for iopsctl batch)."""

import argparse
import random
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

Address = IPv4Address | IPv6Address
POOLS = ["10.64.0.0/10", "fd00:64::/40"]
NORMAL_DSCP = 34
OWN_ADDRESS, BM_SC = ip_address("10.200.0.2"), ip_address("10.200.0.9")
DATA_BYTES = 1400


def checksum(data: bytes) -> bytes:
    total: int = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    return (-total % 0xFFFF).to_bytes(2, "big")


def udp_packet(
    source: Address, to: Address, payload: bytes, ttl: int = 64, dscp: int = 0, summed: bool = True
) -> bytes:
    """From the EtherType on."""
    both, length = source.packed + to.packed, 8 + len(payload)
    udp = struct.pack("!3H", 40000, 40000, length)
    udp_sum = checksum(both + struct.pack("!2H", 17, length) + udp + payload).replace(b"\0\0", b"\xff\xff")
    datagram = udp + (udp_sum if summed else b"\0\0") + payload
    if source.version == 6:
        return struct.pack("!HIHBB", 0x86DD, 6 << 28 | dscp << 22, length, 17, ttl) + both + datagram
    start = struct.pack("!BBHIBB", 0x45, dscp << 2, 20 + length, 0x4000, ttl, 17)
    return b"\x08\x00" + start + checksum(start + both) + both + datagram


def write_pcap(path: Path, frames: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHqII", 0xA1B2C3D4, 2, 4, 0, 65535, 1))
        for frame in frames:
            file.write(struct.pack("<qII", 0, len(frame), len(frame)) + frame)


@dataclass(frozen=True)
class Workload:
    users: int = 10_000
    group_size: int = 0  # 0: private calls
    ipv6: bool = False
    payload_bytes: int = 73  # RTP with 20 ms of AMR-WB
    forwarder_mac: str = "02:00:00:00:00:02"
    gateway_mac: str = "02:00:00:00:00:01"
    most_frames: int = 1 << 18
    emergency_every: int = 0
    other_sizes: tuple[int, ...] = ()  # groups take these sizes in turn, after group_size
    bearer_every: int = 0  # every Nth group is delivered on a bearer alone
    private_share: float = 0  # of the packets, where there are groups
    data_share: float = 0  # of the private packets, those with DATA_BYTES of payload

    @cached_property
    def group_numbers(self) -> list[int]:
        """That of each user, if there are groups."""
        numbers: list[int] = []
        for number, size in enumerate(cycle((self.group_size, *self.other_sizes))):
            if not size or len(numbers) >= self.users:
                break
            numbers += [number] * size
        return numbers[: self.users]

    def is_on_bearer(self, group: int) -> bool:
        return self.bearer_every != 0 and group % self.bearer_every == self.bearer_every - 1

    @cached_property
    def copies(self) -> float:
        """The frames that one packet becomes, on average."""
        sizes = Counter(self.group_numbers)
        of_groups = sum(size * (1 if self.is_on_bearer(group) else size - 1) for group, size in sizes.items())
        return self.private_share + (1 - self.private_share) * of_groups / self.users if sizes else 1

    def user(self, number: int) -> Address:
        # A core gives each handset a /64 of its own, so it is the prefix that differs.
        if self.ipv6:
            return ip_address("fd00:64::1") + (number << 64)
        return ip_address("10.64.0.1") + number

    def number_of(self, address: Address) -> int:
        offset = int(address) - int(self.user(0))
        return offset >> 64 if self.ipv6 else offset

    def group(self, number: int) -> Address:
        return ip_address("ff05::1:1" if self.ipv6 else "239.1.0.1") + number

    def macs(self, inbound: bool) -> bytes:
        pair = [self.forwarder_mac, self.gateway_mac]
        return bytes.fromhex("".join(pair if inbound else pair[::-1]).replace(":", ""))

    def commands(self) -> Iterator[str]:
        for number in sorted(set(self.group_numbers)):
            line = f"group add sip:group{number}@bench --address {self.group(number)}"
            if self.is_on_bearer(number):
                yield f"bearer add cell{number} --to {BM_SC}:40000"
                line += f" --bearer cell{number} --delivery bearer"
            yield line
        for user in range(self.users):
            group = f" --group sip:group{self.group_numbers[user]}@bench" if self.group_size else ""
            yield f"user add sip:user{user}@bench --address {self.user(user)}{group}"
        yield f"user add sip:caller@bench --address {self.user(self.users)} --priority"
        yield f"user add sip:callee@bench --address {self.user(self.users + 1)}"

    def frames(self) -> Iterator[bytes]:
        chance = random.Random(1)
        for number in range(1, min(max(self.users, 8192), self.most_frames) + 1):
            if self.emergency_every and number % self.emergency_every == 0:
                yield self.probe()
                continue
            talker, hearer = chance.sample(range(self.users), 2)
            private = not self.group_size or chance.random() < self.private_share
            to = self.user(hearer) if private else self.group(self.group_numbers[talker])
            payload = bytes(DATA_BYTES if private and chance.random() < self.data_share else self.payload_bytes)
            yield self.macs(inbound=True) + udp_packet(self.user(talker), to, payload)

    def probe(self) -> bytes:
        """Longer than the other frames, and with no UDP checksum, so that a time can be written into it."""
        caller, callee = self.user(self.users), self.user(self.users + 1)
        return self.macs(inbound=True) + udp_packet(caller, callee, bytes(self.payload_bytes + 16), summed=False)

    def is_right(self, frame: bytes) -> bool:
        """Whether the forwarder should have sent these very bytes for one of the frames."""
        width, at = (16, 22) if self.ipv6 else (4, 26)
        source, to = ip_address(frame[at : at + width]), ip_address(frame[at + width : at + 2 * width])
        if frame[:12] != self.macs(inbound=False):
            return False
        if to == BM_SC:
            return self.is_right_on_bearer(frame[14:])
        talker, hearer, groups = self.number_of(source), self.number_of(to), self.group_numbers
        if talker == hearer or not (0 <= talker < self.users and 0 <= hearer < self.users):
            return False
        expected = []
        if groups and groups[talker] == groups[hearer] and not self.is_on_bearer(groups[talker]):
            expected += [(self.payload_bytes, 64)]
        if not groups or self.private_share:
            expected += [(self.payload_bytes, 63), (DATA_BYTES, 63)]
        return any(frame[12:] == udp_packet(source, to, bytes(size), ttl, NORMAL_DSCP) for size, ttl in expected)

    def is_right_on_bearer(self, outer: bytes) -> bool:
        inner = outer[28:]
        expected = udp_packet(OWN_ADDRESS, BM_SC, inner, 64, NORMAL_DSCP)[2:]
        # The ID and the flags are the forwarder's to choose.
        if checksum(outer[:20]) != bytes(2) or any(
            outer[a:b] != expected[a:b] for a, b in ((0, 4), (8, 10), (12, None))
        ):
            return False
        talker = ip_address(inner[12:16])
        if talker == OWN_ADDRESS:
            return inner[36:40] == b"MCMC"  # a Map
        group = self.group_numbers[self.number_of(talker)]
        return (
            self.is_on_bearer(group) and inner == udp_packet(talker, self.group(group), bytes(self.payload_bytes))[2:]
        )

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "users.txt").write_text("".join(line + "\n" for line in self.commands()))
        write_pcap(folder / "frames.pcap", self.frames())
        write_pcap(folder / "probe.pcap", [self.probe()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The forwarder needs ue_pools = {POOLS}.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--users", type=int, default=Workload.users)
    parser.add_argument("--group-size", type=int, default=0, help="0, the default, makes private calls")
    parser.add_argument("--ipv6", action="store_true")
    parser.add_argument("--payload-bytes", type=int, default=Workload.payload_bytes)
    parser.add_argument("--forwarder-mac", default=Workload.forwarder_mac)
    parser.add_argument("--gateway-mac", default=Workload.gateway_mac)
    parser.add_argument("--most-frames", type=int, default=Workload.most_frames)
    parser.add_argument("--emergency-every", type=int, default=0, metavar="N", help="make every Nth frame the probe")
    options = vars(parser.parse_args())
    folder = options.pop("folder")
    workload = Workload(**options)
    size = workload.group_size
    if not 2 <= workload.users <= 2_000_000 or not 0 <= workload.payload_bytes <= 1400:
        parser.error("give 2 to 2,000,000 users, and 0 to 1,400 bytes of payload")
    if size and (size < 2 or workload.users % size):
        parser.error("the group size must be 2 or more, and divide the number of users")
    workload.write(folder)


if __name__ == "__main__":
    main()
