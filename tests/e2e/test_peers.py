"""iops-control against a simulated BM-SC and PCRF on loopback, healthy and not."""

import pytest
from lab.bmsc import ACTIVATED, FAILED, GRANTED, ONGOING, TERMINATED, Bmsc
from lab.diameter import CAPABILITIES, RESULT_CODE, avp, members, tgpp
from lab.netns import wait_for
from peers import CREW, Pcrf, decoded, until

pytestmark = pytest.mark.sanitized


def test_mb2c_life_of_a_bearer_as_tshark_reads_it(with_peer, folder):
    control, bmsc = with_peer(Bmsc, "mb2c")
    bmsc.lifetime = 2
    control.batch("bearer add cell --area 7 --area 258 --rate 1mbit", *CREW)
    shown = until(control, state="active")
    ((tmgi, bearer),) = bmsc.bearers.items()
    port = bearer.port.getsockname()[1]
    assert (shown["tmgi"], shown["to"]) == ("00000199f907", f"127.0.0.1:{port}")
    assert "bearer add cell --rate 1mbit --kind lte --area 7 --area 258\n" in control.ctl("export")

    control.ctl("user priority alice emergency")
    until(control, priority="emergency")
    control.batch("user remove alice", "bearer add cell --area 9 --rate 1mbit")
    wait_for(lambda: (bearer.arp, bearer.areas) == (9, b"\0\0\x09"), "the update")
    first_expiry = bmsc.expiries[tmgi]
    wait_for(lambda: bmsc.expiries[tmgi] > first_expiry, "a refresh")
    bmsc.tell(tmgi, TERMINATED)
    until(control, state="failed", cause="the BM-SC has ended it", to=None)
    until(control, state="active", tmgi=tmgi.hex())
    with bmsc.lock:
        bmsc.expiries[tmgi] = 0
    until(control, state="failed", cause="TMGI")
    assert until(control, state="active")["tmgi"] != tmgi.hex()
    control.ctl("bearer remove cell")
    wait_for(lambda: not bmsc.expiries, "the TMGI to be freed")

    qos = ["QoS-Class-Identifier", "Max-Requested-Bandwidth-DL", "Guaranteed-Bitrate-DL"]
    arp = ["Priority-Level", "Pre-emption-Capability", "Pre-emption-Vulnerability"]
    action, areas = "MBMS-StartStop-Indication", "gtp.mbms_sa_code"
    others = [
        "flags.request",
        "cmd.code",
        "Result-Code",
        "Auth-Session-State",
        "Restart-Counter",
        "TMGI-Number",
        "TMGI",
    ]
    others += ["BMSC-Address.IPv4", "BMSC-Port", "gtp.mbms_ses_dur_s", "MBMS-Bearer-Event", "MBMS-Flow-Identifier"]
    others += ["TMGI-Deallocation-Request", "TMGI-Expiry", "Destination-Host", "e212.mcc", "e212.mnc"]
    messages = decoded(folder, bmsc, action, areas, *qos, *arp, *others)
    asked = [each for each in messages if action in each]
    assert [asked[0][key] for key in (action, areas, *qos, *arp)] == "0 7,258 65 1000000 1000000 9 1 0".split()
    assert [asked[1][key] for key in (action, *arp, "MBMS-Flow-Identifier")] == ["2", "2", "0", "1", bearer.flow.hex()]
    assert (asked[0]["TMGI"], asked[0]["e212.mcc"], asked[0]["e212.mnc"]) == (tmgi.hex(), "999", "70")
    assert asked[-1][action] == "1" and asked[-1]["Destination-Host"] == "bmsc.iops.example"
    granted = next(each for each in messages if "BMSC-Port" in each)
    assert (granted["BMSC-Address.IPv4"], granted["BMSC-Port"]) == ("127.0.0.1", str(port))
    for key, value in (("gtp.mbms_ses_dur_s", "2"), ("MBMS-Bearer-Event", "1")):
        assert {each[key] for each in messages if key in each} == {value}
    assert {each["TMGI-Number"] for each in messages if "TMGI-Number" in each} == {"0", "1"}
    assert all(any(key in each for each in messages) for key in ("TMGI-Deallocation-Request", "TMGI-Expiry"))
    notified = [each for each in messages if each["cmd.code"] == "8388663" and each["flags.request"] == "0"]
    assert [each["Result-Code"] for each in notified] == ["2001", "2001"]
    assert all(each["Auth-Session-State"] == "1" and each["Restart-Counter"] for each in messages)


def test_mb2c_refusals_silence_and_nonsense_are_shown_and_retried(with_peer):
    control, bmsc = with_peer(Bmsc, "mb2c")
    bmsc.capacity = 0
    control.batch("bearer add cell", *CREW)
    until(control, state="failed", cause="cannot start it: the BM-SC refused: resources exceeded", failures=2)
    assert "resources exceeded" in control.log("control")
    bmsc.capacity = 1

    def on_start(change):
        bmsc.tamper = (
            lambda request, body: change(body) if 3504 in members(request.body) and b"\x7f\0\0\1" in body else body
        )

    faults = [
        (lambda body: None, "gave no usable answer in 700ms"),
        (lambda body: body.replace(b"\0\1\x7f\0\0\1", b"\0\1\0\0\0\0"), "are no endpoint"),
        (lambda body: body[: body.index(b"\0\0\x0d\xb1")], "it has no MBMS-Bearer-Response"),
        (lambda body: body.replace(avp(RESULT_CODE, 2001), tgpp(9999, 1) + avp(RESULT_CODE, b"\1")), "no Result-Code"),
        (lambda body: body.replace(avp(RESULT_CODE, 2001), tgpp(3505, b"\xff" * 9)), "no Result-Code"),
    ]
    for area, (change, cause) in enumerate(faults, 2):
        on_start(change)
        control.batch("bearer remove cell")
        wait_for(lambda: not bmsc.expiries, "all to be given back")
        control.ctl(f"bearer add cell --area {area}")
        until(control, state="failed", cause=cause)
    # An AVP that we do not know is no fault. There is room only if the bearers that half started were given back.
    bmsc.tamper = lambda request, body: body + tgpp(9999, 1)
    until(control, state="active", cause="", failures=0)
    assert len(bmsc.expiries) == 1


def test_a_bmsc_that_is_silent_breaks_the_connection_or_restarts(with_peer):
    control, bmsc = with_peer(Bmsc, "mb2c")
    control.batch("bearer add cell", *CREW)
    first = until(control, state="active")
    healthy, bmsc.tamper = bmsc.tamper, lambda *_: None
    until(control, state="unreachable", cause="no usable answer")
    wait_for(lambda: "127.0.0.1:3868 has a problem: the BM-SC gave no" in control.attempt("status").stdout, "status")
    bmsc.tamper = healthy
    assert until(control, state="active") == first

    bmsc.restart()
    until(control, state="failed", cause="the peer has restarted")
    second = until(control, state="active")
    assert second["tmgi"] != first["tmgi"]

    bmsc.tamper = (
        lambda request, body: tgpp(9999, 1) + avp(278, b"\1") + body if request.command == CAPABILITIES else body
    )
    bmsc.connection.sendall(b"\1\0\0\x1c" + b"\xff" * 24)
    until(control, state="unreachable", cause="no connection to the BM-SC at 127.0.0.1:3868")
    assert until(control, state="active") == second


def test_our_restart_neither_leaks_nor_forgets_a_bearer(with_peer):
    control, bmsc = with_peer(Bmsc, "mb2c")
    control.batch(*(f"bearer add {name}" for name in ("cell", "ended", "removed")), *CREW)
    kept, ended, _ = (until(control, name, state="active") for name in ("cell", "ended", "removed"))
    bearer = bmsc.bearers[bytes.fromhex(kept["tmgi"])]

    # We die with one bearer started but its answer unheard, and another removed but not yet stopped.
    healthy, bmsc.tamper = bmsc.tamper, lambda request, body: None if 3504 in members(request.body) else body
    control.ctl("bearer add unheard")
    wait_for(lambda: len(bmsc.bearers) == 4, "the start")
    with bmsc.lock:
        control.ctl("bearer remove removed")
        control.kill("control")
        bmsc.hang_up()
    bmsc.tell(bytes.fromhex(ended["tmgi"]), TERMINATED)
    bmsc.tamper = healthy
    control.start("control")

    assert control.json("bearer show cell") == kept
    wait_for(lambda: "unknown flow" in control.log("control"), "the loss to be noticed")
    held = {bytes.fromhex(until(control, name, state="active")["tmgi"]) for name in ("cell", "ended", "unheard")}
    wait_for(lambda: set(bmsc.expiries) == set(bmsc.bearers) == held, "the rest to be given back")
    assert bmsc.bearers[bytes.fromhex(kept["tmgi"])] is bearer
    assert len({members(data[20:]).get(932) for sent, data in bmsc.wire if not sent} - {None}) == 1

    control.stop()
    control.configure({})
    until(control.start("control"), state="failed", cause="no longer in the configuration", to=None)
    assert "add [mb2c]" in control.attempt("bearer add other").stderr


def test_rx_follows_discovery_and_priority_as_tshark_reads_it(with_peer, folder):
    control, pcrf = with_peer(Pcrf, "rx")
    pcrf.detached = {"10.45.0.3"}
    control.batch("user add alice --address 10.45.0.2 --address fd00:45::2", "user add bob --address 10.45.0.3")
    wait_for(lambda: pcrf.priorities() == [("10.45.0.2", 7), ("fd00:45::2", 7)], "two sessions")
    refused = {"10.45.0.3": {"state": "failed", "cause": "the PCRF answered 5065"}}
    wait_for(lambda: control.json("user show bob")["qos"] == refused, "the refusal")
    pcrf.detached = set()
    control.batch("user add alice --address 10.45.0.2", "user add data --address 10.45.0.2 --priority")
    wait_for(lambda: pcrf.priorities() == [("10.45.0.2", 14), ("10.45.0.3", 7)], "the raise, the release and the retry")
    wait_for(lambda: control.json("user show alice")["qos"]["10.45.0.2"].get("priority") == "emergency", "the grant")

    before = set(pcrf.sessions)
    pcrf.ask(274, pcrf.session_of("10.45.0.3"), tgpp(500, 0))
    wait_for(lambda: len(set(pcrf.sessions) - before) == 1 and len(pcrf.sessions) == 2, "a new session")
    control.batch("user remove alice", "user remove data", "user remove bob")
    wait_for(lambda: not pcrf.sessions, "the releases")

    fields = ["Framed-IP-Address.IPv4", "MCPTT-Identifier", "Reservation-Priority", "Media-Type", "Flow-Status"]
    fields += ["Max-Requested-Bandwidth-DL", "Max-Requested-Bandwidth-UL", "Flow-Description"]
    messages = decoded(folder, pcrf, *fields, "framed_ipv6_prefix_ipv6", "cmd.code", "Result-Code", "Termination-Cause")
    assert {"Pre-emption-Capability": "0", "Feature-List-ID": "1"} in decoded(
        folder, pcrf, "Pre-emption-Capability", "Feature-List-ID"
    )
    raised = next(each for each in messages if each.get("Reservation-Priority") == "14")
    flows = ",".join(
        f"permit out 17 from any to 10.45.0.2 {n},permit in 17 from 10.45.0.2 to any {n}" for n in (40000, 40003)
    )
    assert [raised[key] for key in fields] == ["10.45.0.2", b"mcpttp".hex(), "14", "0", "2", "64000", "64000", flows]
    assert any(each.get("framed_ipv6_prefix_ipv6") == "fd00:45::2" for each in messages)
    assert {each["Termination-Cause"] for each in messages if "Termination-Cause" in each} == {"1", "4"}
    assert {"cmd.code": "274", "Result-Code": "2001"} in messages


def test_a_silent_pcrf_holds_nothing_up_and_no_restart_leaks_a_session(with_peer):
    control, pcrf = with_peer(Pcrf, "rx")
    control.batch("user add alice --address 10.45.0.2", "user add bob --address 10.45.0.3")
    wait_for(lambda: len(pcrf.sessions) == 2, "two sessions")
    alice = pcrf.session_of("10.45.0.2")
    with pcrf.lock:  # it neither reads nor answers
        control.batch(
            "user remove bob", *(f"user add u{n} --address 10.45.{1 + n // 200}.{n % 200}" for n in range(400))
        )
        control.ctl("user priority u399 emergency")
        wait_for(lambda: "no usable answer" in control.ctl("user show u399"), "the raised user's turn")
        control.kill("control")
        pcrf.hang_up()
        pcrf.purge = lambda: pcrf.faults.append("the Origin-State-Id has changed")
    control.start("control")
    wait_for(lambda: len(pcrf.sessions) == 401 and ("10.45.0.3", 7) not in pcrf.priorities(), "every session")
    assert alice in pcrf.sessions and ("10.45.2.199", 14) in pcrf.priorities()

    with pcrf.lock:
        pcrf.sessions.clear()
        pcrf.hang_up()
    wait_for(lambda: len(pcrf.sessions) == 401, "the sessions at a PCRF that has restarted")


def test_a_bearer_is_used_only_once_it_runs_and_never_if_it_needs_encryption(with_peer):
    control, bmsc = with_peer(Bmsc, "mb2c")
    bmsc.granted = tgpp(3506, GRANTED | ONGOING)
    control.batch("bearer add cell", *CREW)
    (first,) = wait_for(lambda: list(bmsc.bearers), "the start")
    bmsc.ask(8388663, b"bmsc;1", tgpp(3503, tgpp(900, first) + tgpp(3502, ACTIVATED)))
    wait_for(lambda: bmsc.results == [5005], "the refusal of an event without its flow")
    until(control, state="requested", to=None)
    bmsc.tell(first, FAILED)
    until(control, state="failed", cause="could not activate it", to=None)
    (second,) = wait_for(lambda: list(bmsc.bearers), "another start")
    bmsc.tell(second, ACTIVATED)
    until(control, state="active", tmgi=second.hex())

    bmsc.granted = tgpp(3506, GRANTED) + tgpp(3517, 1)
    bmsc.tell(second, TERMINATED)
    until(control, state="failed", cause="encrypted", to=None)


def test_a_re_auth_request_is_taken_in_its_standard_form(with_peer):
    control, pcrf = with_peer(Pcrf, "rx")
    control.ctl("user add alice --address 10.45.0.2")
    (first,) = wait_for(lambda: list(pcrf.sessions), "the session")
    for session, action in ((b"pcrf;unknown", 4), (first, 6), (first, 9)):
        pcrf.ask(258, session, tgpp(513, action))
    wait_for(lambda: pcrf.results == [5002, 2001, 2001], "the answers")
    wait_for(lambda: control.json("user show alice")["qos"]["10.45.0.2"]["state"] == "failed", "the loss")
    wait_for(lambda: pcrf.sessions and first not in pcrf.sessions, "a new session")
