"""The two daemons, run from the build folder, and iopsctl."""

import json
import os
import shlex
import subprocess
from pathlib import Path
from typing import Any

from .netns import LabError, Namespace, wait_for
from .rpc import Connection

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("IOPS_BUILD", ROOT / "build"))
Tables = dict[str, dict[str, Any]]


def to_toml(folder: Path, tables: Tables) -> str:
    lines = [f"run_dir = {json.dumps(str(folder / 'run'))}", f"state_dir = {json.dumps(str(folder / 'state'))}"]
    for table, keys in tables.items():
        lines += ["", f"[{table}]"]
        lines += [f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None]
    return "\n".join(lines) + "\n"


class Forwarder:
    def __init__(self, host: Namespace, folder: Path, tables: Tables) -> None:
        self.host = host
        self.folder = folder
        self.config = folder / "iops.toml"
        self.socket = folder / "run/control.sock"
        self.programs = BUILD
        self.daemons: dict[str, subprocess.Popen[Any]] = {}
        folder.mkdir(parents=True, exist_ok=True)
        self.configure(tables)

    def configure(self, tables: Tables) -> None:
        self.tables = tables
        self.config.write_text(to_toml(self.folder, tables))

    def launch(self, daemon: str, *prefix: object, flags: str = "", **options: Any) -> None:
        """Start "control" or "dataplane" without waiting for it."""
        self.daemons[daemon] = self.host.start(
            *prefix,
            self.programs / f"iops-{daemon}",
            "--config",
            self.config,
            *flags.split(),
            log=self.folder / f"{daemon}.log",
            **options,
        )

    def start(self, *daemons: str) -> "Forwarder":
        """Start those daemons, or both, and wait until they forward."""
        for daemon in daemons or ("control", "dataplane"):
            self.launch(daemon)
        self.wait_until_ready()
        return self

    def wait_until_ready(self) -> None:
        def ready() -> bool:
            for daemon, process in self.daemons.items():
                if process.poll() is not None:
                    raise LabError(f"iops-{daemon} stopped:\n{self.log(daemon)}")
            return self.attempt("status" if "dataplane" in self.daemons else "get").returncode == 0

        try:
            wait_for(ready, "the forwarder", 60)
        except LabError as error:
            raise LabError(f"{error}\n{self.attempt('status').stdout}") from None

    def replace_dataplane(self) -> None:
        """What a restart of its unit does."""
        old = self.daemons["dataplane"]
        self.launch("dataplane", flags="--replace")
        if old.wait(30) != 0:
            raise LabError(f"the old data plane exited with {old.returncode}:\n{self.log('dataplane')}")
        self.wait_until_ready()

    def kill(self, daemon: str) -> None:
        process = self.daemons.pop(daemon)
        process.kill()
        process.wait()

    def stop(self, *daemons: str) -> None:
        """Stop those daemons, or all, and insist that they exit cleanly."""
        for daemon in daemons or list(self.daemons):
            process = self.daemons.pop(daemon)
            process.terminate()
            if process.wait(30) != 0:
                raise LabError(f"iops-{daemon} exited with {process.returncode}:\n{self.log(daemon)}")

    def log(self, daemon: str) -> str:
        return (self.folder / f"{daemon}.log").read_text(errors="replace")

    def connect(self, daemon: str = "control") -> Connection:
        return Connection(self.folder / f"run/{daemon}.sock")

    def command(self, line: str) -> list[str]:
        return [str(self.programs / "iopsctl"), "--socket", str(self.socket), *shlex.split(line)]

    def attempt(self, line: str, stdin: str = "") -> "subprocess.CompletedProcess[str]":
        with self.host.entered():
            return subprocess.run(self.command(line), input=stdin, capture_output=True, text=True, timeout=300)

    def ctl(self, line: str, stdin: str = "") -> str:
        done = self.attempt(line, stdin)
        if done.returncode != 0:
            raise LabError(f"iopsctl {line}: {done.stderr.strip()} {done.stdout.strip()}")
        return done.stdout

    def batch(self, *lines: str) -> None:
        self.ctl("batch -", "\n".join(lines))

    def json(self, line: str) -> Any:
        return json.loads(self.ctl("--json " + line))

    def status(self) -> Any:
        """Also when it is not forwarding."""
        return json.loads(self.attempt("--json status").stdout)

    def drops(self) -> dict[str, int]:
        """Those that are not zero."""
        return {name: count for name, count in self.json("stats")["drops"].items() if count}
