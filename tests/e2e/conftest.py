import os
import shutil
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from lab.forwarder import Forwarder
from lab.netns import Namespace, connect, wait_for
from lab.site import Site
from rigs import MemifRig, VethRig
from signalling import Server
from tuns import Tun

numbers = count()


def pytest_sessionstart():
    if os.geteuid() != 0:
        pytest.exit("the end-to-end tests make network namespaces, so they need root", 1)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """IOPS_SHARE=0,1/3 keeps the first two of every three tests, so that several processes can share them."""
    if share := os.environ.get("IOPS_SHARE"):
        places, period = share.split("/")
        items[:] = [item for number, item in enumerate(items) if str(number % int(period)) in places.split(",")]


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
def server(new_forwarder, folder):
    made = Server(new_forwarder)
    yield made
    made.check_bodies(folder)


@pytest.fixture
def with_peer(new_host, new_forwarder, cleanup):
    """A control process with one simulated peer, which must find no fault in what it is sent."""
    peers = []

    def make(kind, table, **keys):
        host = new_host()
        peer = kind(host, "127.0.0.1")
        cleanup.callback(peer.close)
        peers.append(peer)
        tables = {table: {**peer.settings, **keys}, "bearers": {"timeout": "700ms", "heartbeat": "300ms"}}
        return new_forwarder(tables, host).start("control"), peer

    yield make
    assert [fault for peer in peers for fault in peer.faults] == []


@pytest.fixture
def veth(new_host, new_forwarder, cleanup):
    return lambda **options: cleanup.enter_context(VethRig(new_host(), new_host(), new_forwarder, **options))


@pytest.fixture
def memif(new_forwarder, folder, cleanup):
    return lambda **tables: cleanup.enter_context(MemifRig(new_forwarder, folder, tables))


@pytest.fixture
def new_tun(cleanup):
    def make(*arguments):
        tun = Tun(*arguments)
        cleanup.callback(tun.close)
        return tun

    return make


@pytest.fixture
def core(new_host):
    """A core's host, as strict as a distribution makes it."""
    host = new_host()
    for key in ("ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/all/rp_filter"):
        host.sysctl(f"net/{key}", 1)
    return host


@pytest.fixture
def on_core_host(core, new_forwarder):
    """Both daemons beside the core, answering but perhaps not forwarding."""

    def make(sgi=None, **tables):
        sgi = {"attach": ["ogstun"], "ipv6_prefix_length": 64, **(sgi or {})}
        forwarder = new_forwarder({"sgi": sgi, "sip": {}, **tables}, core).start("control")
        forwarder.launch("dataplane")
        wait_for(lambda: forwarder.status()["dataplane"], "the data plane")
        return forwarder

    return make


@pytest.fixture
def on_next_host(core, new_host, new_forwarder):
    def make():
        box = new_host()
        connect(core, "eth1", box, "sgi")
        core.add_addresses("eth1", "10.200.0.1/24")
        box.add_addresses("sgi", "10.200.0.2/24")
        box.ip("route add 10.45.0.0/16 via 10.200.0.1")
        sgi = {"interface": "sgi", "gateways": ["10.200.0.1"], "ipv6_prefix_length": 64}
        return new_forwarder({"sgi": sgi, "sip": {"listen": ["10.200.0.2:5060"]}}, box).start()

    return make


@pytest.fixture
def new_site(cleanup, folder):
    def make(extra=None):
        site = Site(f"iops-test-{os.getpid()}-{next(numbers)}", folder)
        cleanup.callback(site.close)
        site.build(["alice", "bob", "carol", "mallory"], extra)
        cleanup.callback(site.forwarder.stop)
        return site

    return make
