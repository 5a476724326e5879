"""A store that one platform wrote opens on the others. tools/test-platforms runs this on each, with tools/ on the path.

    stores.py write FOLDER NAME [EMULATOR]    writes a site's records into FOLDER/NAME
    stores.py open FOLDER NAME [EMULATOR]     opens all the other stores in FOLDER, and compares what they hold
"""

import os
import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from lab.forwarder import BUILD, ROOT, Forwarder
from lab.netns import Namespace


@contextmanager
def control(emulator, state=None):
    host = Namespace(f"iops-stores-{os.getpid()}")
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            forwarder = Forwarder(host, folder, {})
            forwarder.programs = folder
            for program in ("iops-control", "iopsctl"):
                (folder / program).write_text(f'#!/bin/sh\nexec {emulator} "{BUILD / program}" "$@"\n')
                (folder / program).chmod(0o755)
            if state:
                shutil.copytree(state, folder / "state")
            yield forwarder.start("control")
    finally:
        host.close()


def write(folder, name, emulator=""):
    shutil.rmtree(folder / name, ignore_errors=True)
    with control(emulator) as writer:
        lines = (ROOT / "tests/data/store-1/export.txt").read_text().splitlines()
        writer.batch(*(line for line in lines if "--area" not in line))  # that bearer needs a peer
        export = writer.ctl("export")
        assert "Medic Team Zoë" in export
        writer.stop()
        shutil.copytree(writer.folder / "state", folder / name / "state")
        (folder / name / "export.txt").write_text(export)


def open_others(folder, name, emulator=""):
    others = sorted(each for each in folder.iterdir() if each.name != name)
    assert others, f"{folder} holds no other store"
    for other in others:
        with control(emulator, other / "state") as reader:
            assert reader.ctl("export") == (other / "export.txt").read_text()
            reader.ctl("group add sip:later@iops.example --address 239.1.0.9")
            reader.stop()
        print(f"{name} opened the store of {other.name}")


if __name__ == "__main__":
    {"write": write, "open": open_others}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
