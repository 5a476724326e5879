"""A stand-in for the radio and the P-GW: moves packets between the handsets' TUNs and the core's SGi TUN.

Like a real core, it passes all uplink to SGi, and routes downlink by IPv4 address or IPv6 /64 alone.
Usage: core.py SGI_FD HANDSET_FD=ADDRESS,ADDRESS...
"""

import os
import select
import sys
from contextlib import suppress
from ipaddress import ip_address


def relay(sgi: int, handsets: dict[bytes, int]) -> None:
    while True:
        for fd in select.select([sgi, *set(handsets.values())], [], [])[0]:
            packet = os.read(fd, 65536)
            destination = packet[16:20] if packet[0] >> 4 == 4 else packet[24:32]
            with suppress(KeyError, OSError):
                os.write(handsets[destination] if fd == sgi else sgi, packet)


if __name__ == "__main__":
    pairs = (argument.split("=") for argument in sys.argv[2:])
    keys = {ip_address(text).packed[:8]: int(fd) for fd, texts in pairs for text in texts.split(",")}
    relay(int(sys.argv[1]), keys)
