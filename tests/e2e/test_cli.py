"""iopsctl, as people and scripts use it."""

import os
import pty
import re
import select
import subprocess

import pytest
from lab.forwarder import BUILD, ROOT
from lab.netns import run, wait_for
from rigs import ALICE, BOB, CREW, inbound, outbound

pytestmark = pytest.mark.sanitized
ODD_NAMES = ['O\'Brien "Red" #1', "x'); DROP TABLE records;--", "-dash", "Zoë\\"]


def quoted(name):
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"'


def everything(forwarder):
    lists = [forwarder.json(f"{kind} list") for kind in ("user", "group", "bearer")]
    return [[{**each, "expires_in": None} for each in records] for records in lists], forwarder.json("get")


def test_lists_for_people_and_for_scripts(control):
    assert control.json("user list") == []
    control.batch(*CREW, "user priority bob imminent-peril")
    bob = control.json("user list")[1]
    assert (bob["id"], bob["addresses"], bob["groups"], bob["priority"]) == (
        "bob",
        [BOB, "fd00:45::3"],
        ["fire"],
        "imminent-peril",
    )
    assert control.ctl("group list").splitlines() == [
        "ID    ADDRESSES             MEMBERS  PRIORITY        DELIVERY  BEARERS",
        "fire  239.1.0.1, ff05::1:1        3  imminent-peril  auto      -",
    ]
    assert control.json("group show fire")["members"] == ["alice", "bob", "carol"]


@pytest.mark.parametrize(
    "line, status, advice",
    [
        ("usr list", 2, "did you mean user?"),
        ("user", 2, "needs one of: add, priority"),
        ("user add alice", 2, "type: iopsctl user add ID --address IP"),
        ("user priority alice high", 2, "emergency|imminent-peril|normal"),
        ("user add a --address 10.45.0", 1, "write it like 10.45.0.2"),
        ("user add a --address 10.45.0.2 --group police", 1, "`iopsctl group add`"),
        ("user show \x1b[2J", 1, "there is no user '\\x1b[2J'"),
        ("set sgi.rate fast", 1, "write it like 50mbit"),
        ("stats", 1, "iops-dataplane is not running"),
    ],
)
def test_errors_say_what_to_type(control, line, status, advice):
    done = control.attempt(line)
    assert (done.returncode, done.stdout) == (status, "") and advice in done.stderr


def test_status_succeeds_only_with_both_daemons_in_either_order(memif):
    forwarder = memif().forwarder
    for first, second in (("control", "dataplane"), ("dataplane", "control")):
        forwarder.stop()
        (forwarder.folder / "run/table").unlink()
        forwarder.launch(first)
        wait_for((forwarder.folder / f"run/{first}.sock").exists, first)
        assert forwarder.attempt("status").returncode == 1
        assert forwarder.start(second).json("status")["forwarding"]


def test_a_change_is_in_force_when_its_command_returns(memif):
    rig = memif()
    for dscp in range(20):
        rig.forwarder.ctl(f"set dscp.normal {dscp}")
        assert rig.exchange(inbound(ALICE, BOB)) == [outbound(ALICE, BOB, dscp=dscp)]
    rig.forwarder.ctl("user remove bob")
    assert rig.exchange(inbound(ALICE, BOB), 0) == []
    rig.forwarder.ctl("unset dscp.normal")
    assert rig.forwarder.ctl("get dscp.normal") == "34\n"


@pytest.mark.parametrize("fault", ["user add x --address nonsense", "user add x", "user add 'x"])
def test_batch_stops_at_the_line_at_fault(control, fault):
    lines = [f"user add u{n} --address 10.45.{n // 256}.{n % 256}" for n in range(9000)]
    lines[4500] = fault
    done = control.attempt("batch -", "\n".join(lines))
    assert done.returncode == 1 and "standard input:4501: " in done.stderr
    assert len(control.json("user list")) == 4500


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_batch_reads_what_windows_saves(control, folder, encoding):
    (folder / "site.txt").write_bytes(
        "# Zoë's site\r\n\r\nuser add Zoë --address 10.45.0.2  # lead\r\n".encode(encoding)
    )
    control.ctl(f"batch {folder}/site.txt")
    assert [user["id"] for user in control.json("user list")] == ["Zoë"]


def test_a_full_table_refuses_and_keeps_what_it_has(new_forwarder):
    control = new_forwarder({"dataplane": {"max_users": 2000, "group_memory_mb": 1}}).start("control")
    groups = [f"group add g{n} --address ff05::{n + 1}" for n in range(50)]
    membership = " ".join(f"--group g{n}" for n in range(50))
    done = control.attempt(
        "batch -", "\n".join(groups + [f"user add u{n} --address fd00:45::{n} {membership}" for n in range(1999)])
    )
    assert "raise dataplane.group_memory_mb" in done.stderr
    kept = int(re.search(r"input:(\d+)", done.stderr)[1]) - 51
    assert kept > 500 and len(control.json("user list")) == kept
    control.batch("user remove u0", "group remove g0")


def test_export_is_restored_by_batch_whatever_the_names(control, folder):
    control.batch("set sgi.rate 5mbit", "bearer add cell --to [fd00::9]:5000 --tmgi 00000199f907 --rate 1mbit")
    for number, name in enumerate(map(quoted, ODD_NAMES), 1):
        control.batch(
            f"group add --address 239.1.0.{number} --bearer cell --delivery both --tunnel-port 7 -- {name}",
            f"user add --address 10.45.0.{number} --group={name} --expires 900 -- {name}",
            f"user listening -- {name} cell on",
            f"user priority -- {name} {['emergency', 'imminent-peril'][number % 2]}",
        )
    before = everything(control)
    assert {user["id"] for user in before[0][0]} == set(ODD_NAMES)
    control.ctl(f"export {folder}/site.txt")
    control.stop()
    (folder / "state/state.db").unlink()
    assert control.start("control").json("user list") == []
    control.ctl(f"batch {folder}/site.txt")
    assert everything(control) == before


def test_prompt_completes_and_remembers(control, folder):
    control.batch("user add sip:alice@iops.example --address 10.45.0.2")

    def converse(*exchanges):
        ours, theirs = pty.openpty()
        with subprocess.Popen(
            control.command(""),
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            env={**os.environ, "XDG_STATE_HOME": str(folder), "TERM": "xterm"},
        ) as prompt:
            for keys, expected in (("", "iops> "), *exchanges):
                os.write(ours, keys.encode())
                screen = b""
                while expected.encode() not in screen or not screen.endswith(b"iops> "):
                    assert select.select([ours], [], [], 10)[0] or prompt.kill(), screen
                    screen += os.read(ours, 4096)
            os.write(ours, b"exit\n")
        assert prompt.returncode == 0

    converse(("nonsense\n", "is not a command"), ("us\tsh\tsip:a\t\n", "10.45.0.2"))
    converse(("\x10\n", "10.45.0.2"))


def test_bash_completion(control):
    control.batch("user add sip:alice@iops.example --address 10.45.0.2")

    def offers(typed):
        line = f"{BUILD}/iopsctl --socket {control.socket} {typed}"
        script = 'source "$1"; COMP_LINE=$2; COMP_POINT=${#2}; _iopsctl; echo "${COMPREPLY[@]}"'
        return run("bash", "-c", script, "bash", ROOT / "tools/iopsctl/iopsctl.bash", line).split()

    assert offers("gr") == ["group"]
    assert offers("user show sip:a") == ["alice@iops.example"]
    assert offers("group add x --delivery b") == ["bearer", "both"]


def test_daemons_check_their_configuration(new_forwarder):
    forwarder = new_forwarder({"sgi": {"interface": "eth9"}})
    for daemon in ("iops-control", "iops-dataplane"):
        assert "is good" in run(BUILD / daemon, "--config", forwarder.config, "--check")
    assert not (forwarder.folder / "run").exists()
    forwarder.configure({"sgi": {"interface": "eth9", "rat": 1}})
    for daemon in ("iops-control", "iops-dataplane"):
        done = subprocess.run([BUILD / daemon, "--config", forwarder.config, "--check"], capture_output=True, text=True)
        assert done.returncode == 1 and "iops.toml:6: sgi.rat: unknown key; did you mean rate?" in done.stderr
