"""Numbered voice in a private call and a group call, and what became of it."""

import select
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from .site import Site

FIRE, FIRE_ID = "239.1.0.1", "sip:fire@iops.example"


@dataclass
class Call:
    sent: int = 0
    heard: list[tuple[float, int, int]] = field(default_factory=list)  # when, its number and its DSCP

    @property
    def lost(self) -> int:
        return self.sent - len({number for _, number, _ in self.heard})

    @property
    def doubled(self) -> int:
        return sum(count - 1 for count in Counter(number for _, number, _ in self.heard).values())

    @property
    def gap(self) -> float:
        """The longest time between two packets that were heard, in seconds."""
        return max(after[0] - before[0] for before, after in pairwise(self.heard))


class Voice:
    """While it lasts, alice talks to bob and to the group, which bob is in."""

    def __init__(self, site: Site, per_second: int = 50) -> None:
        self.alice, self.bob = site.handsets["alice"], site.handsets["bob"]
        self.calls = {self.bob.v4: Call(), FIRE: Call()}
        self.period, self.talking = 1 / per_second, True
        self.thread = threading.Thread(target=self._run)

    def __enter__(self) -> "Voice":
        self.bob.hear()
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.talking = False
        self.thread.join()

    def await_more(self, count: int = 5) -> bool:
        """Whether that many packets that are yet to be sent get through in each call."""
        marks = [(call, call.sent + count) for call in self.calls.values()]
        deadline = time.monotonic() + 20
        while not all(call.heard and call.heard[-1][1] >= mark for call, mark in marks):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True

    def _take(self, wait: float) -> bool:
        if not select.select([self.bob], [], [], max(wait, 0))[0]:
            return False
        heard = self.bob.take()
        to, number = heard.payload.decode().split()
        self.calls[to].heard.append((time.monotonic(), int(number), heard.dscp))
        return True

    def _run(self) -> None:
        due = time.monotonic()
        while self.talking:
            for to, call in self.calls.items():
                self.alice.say(to, f"{to} {call.sent}".encode().ljust(73))
                call.sent += 1
            due += self.period
            while self._take(due - time.monotonic()):
                pass
        while self._take(0.4 if any(call.lost for call in self.calls.values()) else 0.05):
            pass


def add_crew(site: Site) -> None:
    site.forwarder.ctl(f"group add {FIRE_ID} --address {FIRE}")
    for name in ("alice", "bob"):
        site.add_user(name, f"--group {FIRE_ID}")
