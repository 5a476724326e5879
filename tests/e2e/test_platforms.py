"""What differs between systems, and between releases of DPDK. tools/test-platforms runs the tests on each."""

import shutil
import subprocess

import pytest
from lab.forwarder import ROOT
from lab.netns import run
from memif import Memif

NO_SUCH = "iops-no-such-package"


def setup_on(system, folder, packages, path="/usr/bin"):
    shutil.copy(ROOT / "tools/setup", folder)
    (folder / "packages.txt").write_text("\n".join(["[build]", *packages, ""]))
    (folder / "os-release").write_text(f'PRETTY_NAME="{system}"\nID=other\nVERSION_ID="13"\n')
    script = f"mount --bind {folder}/os-release /etc/os-release && PATH={path} /bin/bash {folder}/setup build"
    return subprocess.run(["unshare", "--mount", "--net", "sh", "-c", script], capture_output=True, text=True)


def test_setup_on_an_unknown_system_names_what_is_missing(folder):
    done = setup_on("Other 13", folder, ["bash", NO_SUCH])
    assert (done.returncode, done.stdout) == (1, "")
    assert "this is Other 13." in done.stderr and f"Missing: {NO_SUCH}\n" in done.stderr
    assert setup_on("Other 13", folder, ["bash"]).returncode == 0


def test_setup_without_dpkg_names_all_that_is_needed(folder):
    for tool in ("awk", "dirname", "grep", "paste", "sed", "sort", "tr"):
        (folder / tool).symlink_to(shutil.which(tool))
    done = setup_on("Other 13", folder, ["bash", NO_SUCH], path=folder)
    assert (done.returncode, done.stdout) == (1, "")
    assert f" bash {NO_SUCH}\n" in done.stderr and "not found" not in done.stderr


@pytest.mark.parametrize("call, holds", [("poll", True), ("ppoll", False), ("poll,__poll_chk", False)])
def test_a_hook_that_no_longer_takes_hold_fails_the_build(call, holds, folder):
    (folder / "driver.s").write_text(f".data\n.quad {call}\n")
    run("as", "-o", folder / "driver.o", folder / "driver.s")
    run("ar", "rc", folder / "driver.a", folder / "driver.o")
    check = [ROOT / "dataplane/ports/check-hook", "poll", folder / "driver.a"]
    done = subprocess.run(check, capture_output=True, text=True)
    assert (done.returncode == 0, "no longer takes hold" not in done.stderr) == (holds, holds)


def test_arguments_for_dpdk_may_repeat_our_own(memif):
    rig = memif()
    rig.link.close()
    rig.forwarder.stop("dataplane")
    repeated = "--no-huge --no-shconf --no-pci --no-telemetry --iova-mode=va --log-level=notice"
    rig.forwarder.launch("dataplane", "sh", "-c", f'exec "$@" -- {repeated}', "sh")
    rig.forwarder.wait_until_ready()
    rig.link = Memif(rig.path)
    rig.assert_forwards()
