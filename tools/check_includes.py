"""Checks that each folder includes only its own files and those of the rooms below it (docs/architecture.md)."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# From the top down. Rooms on one floor do not use each other.
COMMON = [["common/rpc"], ["common/linux"], ["common/config"], ["common", "bpf"]]
DATAPLANE = [
    ["dataplane/main.cpp"],
    ["dataplane/daemon"],
    ["dataplane"],  # the pipeline
    ["dataplane/ports"],
    ["dataplane/stages"],
    ["dataplane/state"],
    ["dataplane/packet", "dataplane/table"],
    *COMMON,
]
CONTROL = [
    ["control"],
    ["control/api", "control/web", "control/sip", "control/standby", "control/peers"],
    ["control/bearers", "control/incidents"],
    ["control/registry"],
    ["dataplane/table"],
    *COMMON,
]
# All that the table may use besides the standard library and POSIX. These two use nothing else themselves.
FOR_THE_TABLE = ("dataplane/table/", "common/address.hpp", "common/handle.hpp")
LIBRARY = re.compile(r"(rte_|fmt/|nlohmann/|spdlog/|toml|CLI/|tbb/|netlink/|bpf/|systemd/)")


def room_of(path: str) -> str:
    rooms = {room for floor in DATAPLANE + CONTROL for room in floor}
    return max((room for room in rooms if (path + "/").startswith(room + "/")), key=len, default="")


def may_use(room: str, other: str) -> bool:
    for floors in (DATAPLANE, CONTROL):
        floor_of = {each: number for number, floor in enumerate(floors) for each in floor}
        if floor_of.get(other, -1) > floor_of.get(room, len(floors)):
            return True
    return room == other


def complaint(path: str, quote: str, included: str) -> str | None:
    room = room_of(path)
    if room == "dataplane/table" and (
        LIBRARY.match(included) if quote == "<" else not included.startswith(FOR_THE_TABLE)
    ):
        return "the table uses only the standard library and POSIX"
    if included.startswith("rte_") and not path.startswith("dataplane/"):
        return "only the data plane uses DPDK"
    if quote == '"' and not may_use(room, room_of(included)):
        return f"{room} may not use {room_of(included) or included}"
    return None


def main() -> int:
    failed = False
    for file in sorted(each for top in ("common", "control", "dataplane") for each in (ROOT / top).rglob("*.[ch]pp")):
        path = str(file.relative_to(ROOT))
        for number, line in enumerate(file.read_text().splitlines(), 1):
            if (found := re.match(r'#include (["<])(.*?)[">]', line)) and (text := complaint(path, found[1], found[2])):
                print(f"{path}:{number}: {text}")
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
