"""Feeds `iopsctl batch` with changes at a steady rate, until standard input closes: churn.py RATE COMMAND...

The users come and go in the same table as those that carry the traffic.
"""

import itertools
import select
import subprocess
import sys
import time

from workload import Workload

CHUNK = 1000
LONGEST_SECONDS = 3600


def main(rate: int, command: list[str]) -> int:
    users = range(Workload.users + 2, Workload.users + 2 + CHUNK)
    adding = "".join(f"user add churn{user} --address {Workload().user(user)}\n" for user in users).encode()
    removing = "".join(f"user remove churn{user}\n" for user in users).encode()
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as batch:
        assert batch.stdin
        start = time.monotonic()
        for number, chunk in zip(range(1, LONGEST_SECONDS * rate // CHUNK), itertools.cycle([adding, removing])):
            batch.stdin.write(chunk)
            if select.select([sys.stdin], [], [], max(start + number * CHUNK / rate - time.monotonic(), 0))[0]:
                break
    return batch.returncode


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]))
