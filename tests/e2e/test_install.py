"""What `meson install` puts in place, run as its systemd units would run it."""

import os
import re
import subprocess

import pytest
from lab.forwarder import BUILD, ROOT
from lab.netns import run
from rigs import CREW

NOBODY = 65534


@pytest.fixture
def root(tmp_path_factory):
    path = tmp_path_factory.mktemp("root")
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", path)
    return path


def test_it_forwards_without_root_or_the_checkout(root, veth, folder):
    rig = veth(start=False)
    os.chown(folder, NOBODY, NOBODY)
    (folder / "root").mkdir()
    for daemon in ("control", "dataplane"):
        unit = (root / f"usr/local/lib/systemd/system/iops-{daemon}.service").read_text()
        names = re.search("CapabilityBoundingSet=(.*)", unit)[1].lower().split()
        capabilities = ",".join(["-all", *(name.replace("cap_", "+") for name in names)])
        rig.forwarder.programs = folder / "root/usr/local/bin"
        rig.forwarder.launch(
            daemon,
            "unshare",
            "--mount",
            "sh",
            "-c",
            'mount --bind "$1" "$2" && mount -t tmpfs gone "$3" && shift 3 && exec "$@"',
            "sh",
            root,
            folder / "root",
            ROOT,
            "setpriv",
            f"--reuid={NOBODY}",
            f"--regid={NOBODY}",
            "--clear-groups",
            "--no-new-privs",
            *(f"--{kind}={capabilities}" for kind in ("bounding-set", "inh-caps", "ambient-caps")),
            cwd="/",
        )
    rig.forwarder.programs = root / "usr/local/bin"
    rig.forwarder.wait_until_ready()
    rig.forwarder.batch(*CREW)
    rig.assert_forwards()


def test_units_are_hardened_and_manuals_render(root):
    for unit in (root / "usr/local/lib/systemd/system").iterdir():
        assert "Overall exposure" in run("systemd-analyze", "security", "--offline=true", "--threshold=35", unit)
    pages = list(root.rglob("man?/*"))
    assert len(pages) >= 3
    for page in pages:
        shown = subprocess.run(["man", "--warnings", "-l", page], capture_output=True, text=True, check=True)
        assert shown.stderr == "" and "SYNOPSIS" in shown.stdout


def test_the_configuration_is_valid_and_never_overwritten(root):
    config = root / "etc/iops/iops.toml"
    assert "is good" in run(BUILD / "iops-control", "--config", config, "--check")
    config.write_text("# the site's own")
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", root)
    assert config.read_text() == "# the site's own"
