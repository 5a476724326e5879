"""The Prometheus alert rules: that they fire when they should, and name only what the daemons serve."""

import re
from urllib.request import urlopen

from lab.forwarder import ROOT
from lab.netns import run, wait_for

RULES, CASES = ROOT / "etc/iops-alerts.yml", ROOT / "tests/data/alerts.yml"


def test_each_alert_fires_when_it_should():
    alerts = set(re.findall(r"- alert: (\w+)", RULES.read_text()))
    assert f"{len(alerts)} rules found" in run("promtool", "check", "rules", "--lint-fatal", RULES)
    assert "SUCCESS" in run("promtool", "test", "rules", CASES)
    assert set(re.findall(r'alertname="(\w+)"', CASES.read_text())) == alerts


def test_the_rules_use_only_what_the_daemons_serve(new_host, new_forwarder, folder):
    (folder / "pair.key").write_text("k" * 64)
    host = new_host()
    host.ip("link add sgi type veth peer name far", "link set far up")
    host.add_addresses("sgi", "10.200.0.2/24")
    tables = {
        "sgi": {"interface": "sgi", "gateways": ["10.200.0.1"]},
        "standby": {"listen": "127.0.0.1:7001", "peer": "127.0.0.1:7002", "key_file": str(folder / "pair.key")},
        "mb2c": {"peer": "127.0.0.1:3869", "identity": "bmsc.iops.example"},
    }
    forwarder = new_forwarder(tables, host).start("control")
    forwarder.launch("dataplane")
    with forwarder.connect() as connection:
        connection.call("role", role="active")
    wait_for(lambda: (status := forwarder.status())["dataplane"] and status["control"]["peers"], "the daemons")
    with host.entered():
        page = urlopen("http://127.0.0.1:9464/metrics", timeout=20).read().decode()

    used = set(re.findall(r'\b(iops_\w+)(?:\{(\w+)!?=("\w+")\})?', RULES.read_text()))
    assert ("iops_class_dropped_total", "class", '"emergency"') in used
    for name, label, value in used:
        assert re.search(rf"^{name}" + (rf"\{{{label}={value}\}} " if label else "[ {]"), page, re.MULTILINE), name
    for label in set(re.findall(r"\$labels\.(\w+)", RULES.read_text())) - {"instance"}:
        assert f"{{{label}=" in page
