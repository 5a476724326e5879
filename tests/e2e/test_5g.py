"""iops-control against a simulated MB-SMF and PCF on loopback, healthy and not."""

import json
import socket
import time
from contextlib import closing
from itertools import count

import pytest
from core5g import Mbsmf, Pcf, call_back
from lab.forwarder import BUILD
from lab.netns import LabError, wait_for
from lab.phone import Phone, discovery, uri
from peers import CREW, qos, until

pytestmark = pytest.mark.sanitized
DELIVERY = "BROADCAST_DELIVERY_STATUS"


def test_nmbsmf_creates_updates_and_deletes_sessions(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf")
    control.batch("bearer add cell --kind 5g-broadcast", *CREW)
    shown = until(control, state="active")
    assert (shown["tmgi"], shown["to"]) == ("000a01134010", "127.0.0.1:%d" % mbsmf.ports["1"].getsockname()[1])
    plmn = {"mcc": "310", "mnc": "014"}
    arp = {"priorityLevel": 9, "preemptCap": "NOT_PREEMPT", "preemptVuln": "PREEMPTABLE"}
    qos = {"5qi": 65, "guarBitRate": "256000 bps", "maxBitRate": "256000 bps", "reqMbsArp": arp}
    expected = {
        "serviceType": "BROADCAST",
        "mbsSessionId": {"tmgi": {"mbsServiceId": "000A01", "plmnId": plmn}},
        "ingressTunAddrReq": True,
        "mbsServiceArea": {"taiList": [{"plmnId": plmn, "tac": "000001"}]},
        "mbsSessionSubsc": mbsmf.sessions["1"]["mbsSessionSubsc"],
        "mbsServInfo": {"mbsMediaComps": {"1": {"mbsMedCompNum": 1, "mbsQoSReq": qos}}},
    }
    assert mbsmf.sessions == {"1": expected}
    assert expected["mbsSessionSubsc"]["notifyUri"] == "http://127.0.0.1:7778/mbs/000a01134010"

    control.batch("bearer add cell --kind 5g-broadcast --area 258", "user priority alice imminent-peril")
    until(control, priority="imminent-peril")
    arp.update(priorityLevel=3, preemptCap="MAY_PREEMPT", preemptVuln="NOT_PREEMPTABLE")
    assert mbsmf.sessions == {"1": {**expected, "mbsServiceArea": {"taiList": [{"plmnId": plmn, "tac": "000102"}]}}}
    control.ctl("bearer add cell --kind 5g-broadcast")
    wait_for(lambda: mbsmf.sessions == {"1": expected}, "the usual area")

    control.ctl("bearer add cell --kind 5g-multicast --ssm fd00:201::2,ff35::1")
    until(control, state="inactive", to="[ff35::1]:40000")
    (session,) = mbsmf.sessions.values()
    assert session["ssm"] == {"sourceIpAddr": {"ipv6Addr": "fd00:201::2"}, "destIpAddr": {"ipv6Addr": "ff35::1"}}
    assert (session["serviceType"], session["activityStatus"]) == ("MULTICAST", "INACTIVE")
    assert "ingressTunAddrReq" not in session
    assert "carries one group" in control.attempt("group add police --address 239.1.0.2 --bearer cell").stderr

    control.kill("control")
    control.start("control").ctl("bearer remove cell")
    wait_for(lambda: not mbsmf.tmgis, "all to be given back")
    assert [(method, path.split("/")[3]) for method, path, *_ in mbsmf.requests[-2:]] == [
        ("DELETE", "mbs-sessions"),
        ("DELETE", "tmgi"),
    ]
    assert {kind for method, _, kind, _ in mbsmf.requests if method == "PATCH"} == {"application/json-patch+json"}


def test_an_mbsmf_that_refuses_is_silent_answers_nonsense_or_restarts(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf")
    healthy = mbsmf.tamper
    faults = [
        ("tmgi", lambda response: (200, {"tmgiList": [7]}), "not the JSON of TS 29.532"),
        ("tmgi", lambda response: (503, {"cause": "BUSY\x1b[2J"}), "answered 503 'BUSY\\x1b[2J'"),
        ("mbs-sessions", lambda response: (404, None), "answered 404"),
        ("mbs-sessions", lambda response: None, "no answer from the MB-SMF: Timeout"),
        ("mbs-sessions", lambda response: (201, {"mbsSession": {}}, response[2]), "add --ssm"),
        ("mbs-sessions", lambda response: (*response[:2], ("location", "/..")), "names no session"),
    ]
    for resource, change, cause in faults:
        mbsmf.tamper = lambda method, path, ok: change(ok) if method == "POST" and path.endswith(resource) else ok
        control.ctl("bearer add cell --kind 5g-broadcast")
        until(control, state="failed", cause=cause)
        control.ctl("bearer remove cell")
        wait_for(lambda: not mbsmf.sessions, "the session to be given back")
        time.sleep(0.1)

    mbsmf.tamper = lambda method, path, ok: (403, None) if method == "PATCH" else ok
    control.batch("bearer add cell --kind 5g-broadcast", "bearer add other --kind 5g-broadcast", *CREW)
    until(control, state="active")
    control.ctl("user priority alice emergency")
    until(control, state="active", priority="normal", cause="cannot update it: the MB-SMF answered 403")
    mbsmf.tamper = lambda *_: None
    until(control, state="unreachable")
    mbsmf.restart()
    mbsmf.tamper = healthy
    wait_for(lambda: len(mbsmf.sessions) == 2, "new sessions")
    shown = [until(control, "cell", state="active", priority="emergency"), until(control, "other", state="active")]
    assert {each["to"] for each in shown} == {"127.0.0.1:%d" % port.getsockname()[1] for port in mbsmf.ports.values()}


def test_a_subscription_says_when_a_session_runs_moves_and_ends(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf", dnn="mc", snssai="1-00000a", areas=[7])
    mbsmf.subscribes = True
    control.batch("bearer add cell --kind 5g-broadcast", *CREW)
    wait_for(lambda: any("/subscriptions/" in path for _, path, *_ in mbsmf.requests), "a renewed subscription")
    until(control, state="requested", to=None)
    (session,) = mbsmf.sessions.values()
    assert (session["dnn"], session["snssai"]) == ("mc", {"sst": 1, "sd": "00000a"})
    assert session["mbsServiceArea"]["taiList"][0]["tac"] == "000007"
    assert mbsmf.tell(DELIVERY, broadcastDelStatus="STARTED") == mbsmf.tell("FROM_A_LATER_RELEASE") == 204
    until(control, state="active")
    moved = {"ingressTunAddr": [{"ipv4Addr": "127.0.0.9", "portNumber": 9}]}
    assert mbsmf.tell("INGRESS_TUNNEL_ADD_CHANGE", ingressTunAddrInfo=moved) == 204
    until(control, state="active", to="127.0.0.9:9")

    control.kill("control")
    control.start("control")
    wait_for(lambda: mbsmf.tell(DELIVERY, broadcastDelStatus="TERMINATED") == 204, "the callback to be taken")
    started = {"eventList": {"eventReportList": [{"eventType": DELIVERY, "broadcastDelStatus": "STARTED"}]}}
    mbsmf.tamper = lambda method, path, ok: (201, {**ok[1], **started}, ok[2]) if ok[0] == 201 else ok
    until(control, state="failed", cause="has ended its delivery", to=None)
    until(control, state="active")
    assert mbsmf.tell("MBS_REL_TMGI_EXPIRY") == 204
    until(control, state="failed", cause="TMGI has expired")


def test_without_a_subscription_a_session_that_the_mbsmf_ends_is_noticed(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf")
    control.ctl("bearer add cell --kind 5g-broadcast")
    until(control, state="active")
    with mbsmf.lock:
        mbsmf.sessions.clear()
    until(control, state="failed", cause="UNKNOWN_MBS_SESSION")
    until(control, state="active")


def test_a_redirection_is_followed_and_retry_after_is_kept_to(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf")
    times = []

    def busy_and_then_elsewhere(method, path):
        times.append(time.monotonic())
        if len(times) == 1:
            return 503, None, ("retry-after", "3")
        return None if path.startswith("/moved") else (307, None, ("location", f"{mbsmf.settings['url']}/moved{path}"))

    mbsmf.intercept = busy_and_then_elsewhere
    control.ctl("bearer add cell --kind 5g-broadcast")
    until(control, state="failed", cause="answered 503")
    control.ctl("bearer add other --kind 5g-broadcast")
    until(control, state="active")
    assert times[1] - times[0] >= 3
    mbsmf.intercept = lambda method, path: (307, None, ("location", mbsmf.settings["url"] + path))
    until(control, state="unreachable", cause="answered 307")


def test_handsets_hear_that_a_session_ends_before_it_does(with_peer):
    control, mbsmf = with_peer(Mbsmf, "mbsmf")
    control.stop()
    control.configure({**control.tables, "sip": {"listen": ["127.0.0.1:5060"]}})
    control.start("control").ctl(f"account add alice --password-stdin --service-id {uri('alice')}", "secret-alice")
    control.batch("bearer add cell --kind 5g-broadcast", CREW[0])
    alice = Phone(control.host, "alice")
    alice.publish(discovery("alice", "10.45.0.2", "<group>fire</group>"))
    assert "<mbs-service-area-id>000001<" in alice.next_request().body
    waiting = []
    mbsmf.intercept = lambda method, path: waiting.append(alice.next_request(0.01)) if method == "DELETE" else None
    control.ctl("bearer remove cell")
    wait_for(lambda: waiting, "the deletion")
    assert "multicast-mbs-session-related-info" in waiting[0].body and "GPMS" not in waiting[0].body


def test_n5_follows_discovery_and_priority(with_peer):
    control, pcf = with_peer(Pcf, "n5", qos_reference="mcptt", ports=[40000], dnn="mc", snssai="1")
    pcf.detached = {"10.45.0.3"}
    control.batch("user add alice --address 10.45.0.2 --address fd00:45::2", "user add bob --address 10.45.0.3")
    wait_for(lambda: pcf.priorities() == [("10.45.0.2", "PRIO_7"), ("fd00:45::2", "PRIO_7")], "two sessions")
    wait_for(lambda: "404 'PDU_SESSION_NOT_AVAILABLE'" in qos(control, "bob").get("cause", ""), "the refusal")
    control.batch("user remove bob", "user add alice --address 10.45.0.2 --priority")
    wait_for(lambda: qos(control) == {"state": "granted", "priority": "emergency"}, "the raise")
    wait_for(lambda: pcf.priorities() == [("10.45.0.2", "PRIO_14")], "the release")
    (session,) = pcf.sessions.values()
    media = session["medComponents"]["1"]
    assert [session[key] for key in ("suppFeat", "mcpttId", "dnn", "sliceInfo")] == [
        "10900",
        "mcpttp",
        "mc",
        {"sst": 1},
    ]
    assert [media[key] for key in ("qosReference", "marBwDl", "preemptCap")] == ["mcptt", "64000 bps", "MAY_PREEMPT"]
    assert media["medSubComps"]["1"]["fDescs"][0] == "permit out 17 from any to 10.45.0.2 40000"
    assert {kind for method, _, kind, _ in pcf.requests if method == "PATCH"} == {"application/merge-patch+json"}
    assert control.status()["control"]["peers"]["n5"] == {"address": pcf.settings["url"], "problem": None}

    failed = {"evSubsUri": "x", "evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}
    for ending, body in (("/terminate", None), ("/notify", failed)):
        ((reference, session),) = pcf.sessions.items()
        assert call_back(control.host, session["notifUri"] + ending, body) == 204
        wait_for(lambda: qos(control)["state"] == "failed", "the loss")
        wait_for(lambda: qos(control)["state"] == "granted", "a new session")
        assert reference not in pcf.sessions and call_back(control.host, session["notifUri"] + ending, body) == 404


def test_no_restart_or_lost_answer_leaves_a_user_without_n5_or_with_two_sessions(with_peer):
    control, pcf = with_peer(Pcf, "n5")
    healthy, pcf.tamper = pcf.tamper, lambda *_: None
    control.ctl("user add alice --address 10.45.0.2")
    wait_for(lambda: "no answer from the PCF" in qos(control).get("cause", ""), "the time-out")
    pcf.tamper = healthy
    control.batch(*(f"user add u{n} --address 10.45.1.{n}" for n in range(100)))
    wait_for(lambda: qos(control)["state"] == qos(control, "u99")["state"] == "granted", "the grants")
    before = set(pcf.sessions)
    control.stop()
    control.start("control").ctl("user remove u0")
    wait_for(lambda: len(pcf.sessions) == 100 and qos(control, "u99")["state"] == "granted", "the release")
    assert len(before) == 101 and set(pcf.sessions) < before
    with pcf.lock:
        pcf.sessions, pcf.numbers = {}, count(1)
        control.batch(*(f"user add v{n} --address 10.45.2.{n}" for n in range(100)))
    wait_for(lambda: len(pcf.sessions) == 200, "the sessions at a PCF that has restarted")
    wait_for(
        lambda: all(json.dumps(each).count(f' {each["ueIpv4"]} ') == 4 for each in list(pcf.sessions.values())),
        "each one's filters",
    )


def test_the_callback_server_takes_only_peers_within_its_limits(with_peer):
    control, pcf = with_peer(Pcf, "n5")
    control.ctl("user add alice --address 10.45.0.2")
    wait_for(lambda: qos(control)["state"] == "granted", "the grant")
    (root,) = [each["notifUri"] for each in pcf.sessions.values()]
    for status, ending, *arguments in (
        (0, "/terminate", None, "--interface", "127.0.0.9"),
        (0, "/terminate", None, "--http1.1"),
        (405, "/terminate", None, "-X", "PUT"),
        (404, "/other", None),
        (415, "/notify", "{}", "-H", "Content-Type: text/plain"),
        (413, "/terminate", " " * 70_000),
        (400, "/notify", "[" * 60_000),
        (400, "/notify", {"evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION"}, {"event": 7}]}),
        (204, "/notify", {"evNotifs": [{"event": "PLMN_CHG"}]}),
    ):
        assert call_back(control.host, root + ending, *arguments) == status
    assert "refused a callback from 127.0.0.9" in control.log("control")
    assert qos(control)["state"] == "granted" and len(pcf.sessions) == 1


@pytest.mark.parametrize(
    "tables, cause",
    [
        ({"n5": {"url": "http://pcf.example"}}, "also give sbi.listen and sbi.peers"),
        ({"n5": {"url": "http://127.0.0.1", "snssai": "1-x"}}, "is not a slice"),
        ({"n5": {"url": "http://127.0.0.1", "ports": [0]}}, "a port is from 1"),
        ({"n5": {"url": "http://127.0.0.1"}, "rx": {"peer": "127.0.0.1:3868", "identity": "a.b"}}, "the same job"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_cause(new_forwarder, tables, cause):
    with pytest.raises(LabError, match=cause):
        new_forwarder({}).host.run(BUILD / "iops-control", "--check", "--config", new_forwarder(tables).config)


def test_status_says_when_peers_cannot_call_back(with_peer):
    control, pcf = with_peer(Pcf, "n5")
    control.stop()
    with closing(control.host.socket(socket.AF_INET, socket.SOCK_STREAM)) as other:
        other.bind(("127.0.0.1", 7778))
        other.listen()
        assert "cannot listen at 0.0.0.0:7778" in control.start("control").attempt("status").stdout
    wait_for(lambda: control.status()["control"]["peers"]["n5"]["problem"] is None, "the port to be taken")
