import subprocess

import pytest
from lab.forwarder import BUILD, ROOT
from machine import Machine, make_disk


@pytest.fixture(scope="session")
def package():
    found = list(BUILD.glob("iops-forwarder_*.deb"))
    assert len(found) == 1, "run tools/package first"
    return found[0]


@pytest.fixture(scope="session")
def machine(package, tmp_path_factory):
    """One for all the tests, which follow each other."""
    folder = tmp_path_factory.mktemp("machine")
    make_disk(BUILD / "machine", package)
    later = "dpkg-deb -R $0 t; sed -i '/^Version:/s/$/+1/' t/DEBIAN/control; dpkg-deb -Znone -b t next.deb"
    subprocess.run(["sh", "-ec", later, package], cwd=folder, check=True)
    files = [package, folder / "next.deb", ROOT / "tests/data/store-1", ROOT / "tools/sgsnemu-up"]
    made = Machine(BUILD / "machine", folder, files)
    try:
        made.start()
        yield made
    finally:
        made.close()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed and "machine" in item.funcargs:
        try:
            script = "iopsctl status || true; journalctl -b -n 150 | grep -Ev 'sudo|runuser' | tail -n 40"
            _, journal = item.funcargs["machine"].attempt(script, 30)
        except (OSError, AssertionError):
            journal = item.funcargs["machine"].console.read_text(errors="replace")[-5000:]
        report.sections.append(("the machine", journal))
