import os
import shutil
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from lab.forwarder import Forwarder
from lab.netns import Namespace
from lab.site import Site
from rigs import MemifRig, VethRig

numbers = count()


def pytest_sessionstart():
    if os.geteuid() != 0:
        pytest.exit("the end-to-end tests make network namespaces, so they need root", 1)


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def folder(cleanup):
    """Short, because it holds sockets. The daemons' logs are shown when a test fails."""
    path = Path(tempfile.mkdtemp(prefix="iops-", dir="/dev/shm"))
    cleanup.callback(shutil.rmtree, path)
    cleanup.callback(lambda: [print(log, log.read_text(errors="replace")[-3000:]) for log in path.rglob("*.log")])
    return path


@pytest.fixture
def new_host(cleanup, folder):
    def make():
        host = Namespace(f"iops-test-{os.getpid()}-{next(numbers)}")
        cleanup.callback(host.close)
        return host

    return make


@pytest.fixture
def new_forwarder(new_host, cleanup, folder):
    """Whatever still runs at the end must stop cleanly, which is also when the sanitizers report."""

    def make(tables, host=None):
        forwarder = Forwarder(host or new_host(), folder, tables)
        cleanup.callback(forwarder.stop)
        return forwarder

    return make


@pytest.fixture
def control(new_forwarder):
    return new_forwarder({}).start("control")


@pytest.fixture
def veth(new_host, new_forwarder, cleanup):
    return lambda **options: cleanup.enter_context(VethRig(new_host(), new_host(), new_forwarder, **options))


@pytest.fixture
def memif(new_forwarder, folder, cleanup):
    return lambda **tables: cleanup.enter_context(MemifRig(new_forwarder, folder, tables))


@pytest.fixture
def new_site(cleanup, folder):
    def make(extra=None):
        site = Site(f"iops-test-{os.getpid()}-{next(numbers)}", folder)
        cleanup.callback(site.close)
        site.build(["alice", "bob", "carol", "mallory"], extra)
        cleanup.callback(site.forwarder.stop)
        return site

    return make
