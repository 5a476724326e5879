"""What earlier releases stored opens whole."""

import json
import shlex
import shutil

import pytest
from lab.forwarder import ROOT

STORE = ROOT / "tests/data/store-1"


@pytest.mark.sanitized
@pytest.mark.parametrize("prefix_length", [None, 64])
def test_the_store_of_format_version_1(prefix_length, new_forwarder, folder):
    (folder / "state").mkdir()
    shutil.copy(STORE / "state.db", folder / "state")
    control = new_forwarder({"sgi": {"ipv6_prefix_length": prefix_length}}).start("control")
    assert shlex.split(control.ctl("export")) == shlex.split((STORE / "export.txt").read_text())
    for kind, records in json.loads((STORE / "lists.json").read_text()).items():
        listed = control.json(f"{kind} list")
        assert [{key: now[key] for key in then} for now, then in zip(listed, records, strict=True)] == records
