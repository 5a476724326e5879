"""Many handsets at once, played by SIPp."""

from ipaddress import ip_address
from pathlib import Path

from .forwarder import Forwarder

POOL = "10.64.0.0/10"
GROUP_SIZE = 50


def enrol(forwarder: Forwarder, handsets: int) -> None:
    """Import an account for each, and write the list that `command` plays."""
    accounts, calls = ["name,password,service ids"], ["SEQUENTIAL"]
    for number in range(handsets):
        name, group = f"ue{number}", number // GROUP_SIZE
        accounts.append(f"{name},secret{number},sip:{name}@iops.example")
        calls.append(
            f"{name};[authentication username={name} password=secret{number}];{ip_address('10.64.0.1') + number};"
            f"group{group};{ip_address('239.1.0.1') + group};ue{max(number - 1, 0)}"
        )
    forwarder.ctl("account import -", "\n".join(accounts))
    (forwarder.folder / "handsets.csv").write_text("\n".join(calls) + "\n")


def command(forwarder: Forwarder, handsets: int, server: str, transport: str = "u1") -> list[str]:
    """They arrive as fast as they are served, 300 at a time. SIPp exits with 0 only if none failed."""
    scenario, local = Path(__file__).with_name("handset.xml"), server.rpartition(":")[0].strip("[]")
    words = f"sipp {server} -sf {scenario} -inf {forwarder.folder}/handsets.csv -i {local} -p 5070 -t {transport}"
    words += f" -m {handsets} -r 100000 -l 300 -aa -deadcall_wait 0 -buff_size 8000000 -nostdin"
    return (words + f" -recv_timeout 20s -timeout {30 + handsets // 300}s -timeout_error").split()
