"""Discovery and subscription over SIP."""

import os
import signal
import sqlite3
import time
from contextlib import closing

import pytest
from lab import sipp
from lab.forwarder import ROOT
from lab.netns import run, wait_for
from lab.phone import NAMESPACE, SERVER, discovery, items, uri
from rigs import faked_clock, tshark
from signalling import EMERGENCY, FIRE

pytestmark = pytest.mark.sanitized


@pytest.mark.parametrize("address", ["127.0.0.1:5060", "[::1]:5060"])
@pytest.mark.parametrize("transport", ["u1", "t1"])
def test_sipp_handsets_are_discovered_and_tshark_finds_no_fault(new_forwarder, folder, address, transport):
    forwarder = new_forwarder({"sip": {"listen": [address]}, "sgi": {"ue_pools": [sipp.POOL]}}).start("control")
    sipp.enrol(forwarder, 3)
    capture = forwarder.host.start(
        "dumpcap", "-i", "lo", "-f", "port 5060", "-w", folder / "sip.pcapng", log=folder / "dumpcap.log"
    )
    wait_for(lambda: "File:" in forwarder.log("dumpcap"), "the capture")
    forwarder.host.run(*sipp.command(forwarder, 3, address, transport))
    assert forwarder.json(f"group show {uri('group0')}")["members"] == [uri(f"ue{n}") for n in range(3)]
    wait_for(lambda: "Packets: " in forwarder.log("dumpcap") and not time.sleep(0.6), "the packets")
    capture.terminate()
    capture.wait()
    assert tshark(folder / "sip.pcapng", "-Y", "_ws.malformed || sip.unrecognized_header") == []
    notified = tshark(folder / "sip.pcapng", "-Y", 'sip.Method == "NOTIFY"', "-T", "fields", "-esip.Event")
    assert set(",".join(notified).split(",")) == {"iops-connectivity"}


@pytest.mark.parametrize("host, version", [("127.0.0.1", "-tls1_2"), ("[::1]", "-tls1_3")])
def test_sipp_over_tls(new_forwarder, folder, host, version):
    """Debian's SIPp has no TLS, so OpenSSL's own client carries its stream."""
    pem = folder / "agent.pem"
    run(*"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=iops.example -keyout".split(), pem, "-out", pem)
    tables = {"sip": {"tls_listen": [f"{host}:5061"], "tls_dir": str(folder)}, "sgi": {"ue_pools": [sipp.POOL]}}
    forwarder = new_forwarder(tables).start("control")
    sipp.enrol(forwarder, 3)
    (folder / "client").write_text(
        f"exec openssl s_client -quiet -no_ign_eof -nocommands {version} "
        f"-verify_return_error -CAfile {pem} -connect {host}:5061"
    )
    forwarder.host.start(
        "socat", "TCP-LISTEN:5062,bind=127.0.0.1", f"EXEC:sh {folder}/client", log=folder / "tunnel.log"
    )
    wait_for(lambda: ":5062" in forwarder.host.run("ss", "-tln"), "the tunnel")
    scenario = folder / "over-tls.xml"
    scenario.write_text((ROOT / "tools/lab/handset.xml").read_text().replace("[transport]", "TLS"))
    command = sipp.command(forwarder, 3, "127.0.0.1:5062", "t1")
    command[command.index("-sf") + 1] = scenario
    forwarder.host.run(*command)
    assert len(forwarder.json("user list")) == 3


def test_it_listens_everywhere_by_default(server):
    alice, *_ = server.start({"listen": None})
    alice.publish(discovery("alice", "10.45.0.2", FIRE))
    assert alice.subscribe(groups=["fire"]).headers["Contact"] == "<sip:127.0.0.1:5060;transport=udp>"
    assert items(alice.next_request()) == {"fire": "active 0"}


def test_it_waits_for_an_address_that_comes_later(server):
    server.start({"listen": ["10.200.0.2:5060"]})
    server.forwarder.host.add_addresses("lo", "10.200.0.2/32")
    wait_for(lambda: server.forwarder.host.run("ss", "-tuln").count("10.200.0.2:5060") == 2, "the sockets")


def test_sip_is_off_unless_configured(control):
    assert ":5060" not in control.host.run("ss", "-tuln")


def test_no_password_is_stored_logged_or_shown_and_an_export_restores_accounts(server, folder):
    alice, *_ = server.start()
    forwarder = server.forwarder
    forwarder.ctl(f"account add dave --password-stdin --service-id {uri('dave')}", "secret-dave\n")
    assert server.phone("dave").ask("REGISTER").status == 200
    exported = forwarder.ctl("export")
    shown = forwarder.ctl("--json account list") + forwarder.ctl("account show dave")
    assert "ha1" not in shown and "secret" not in shown + exported
    assert not any(b"secret" in path.read_bytes() for path in [*folder.glob("state/*"), folder / "control.log"])
    forwarder.ctl("account remove alice")
    assert alice.ask("REGISTER").status == 401
    forwarder.batch(exported)
    assert alice.ask("REGISTER").status == 200


def test_a_replay_is_refused_but_a_retransmission_is_answered(server):
    alice, *_ = server.start()
    alice.ask("REGISTER")
    request = alice.compose("PUBLISH", alice.publishing(), discovery("alice", "10.45.0.2"))
    assert alice.exchange(request).status == alice.exchange(request).status == 200
    replay = request.replace(b"z9hG4bK", b"z9hG4bKx").replace(b"Call-ID: ", b"Call-ID: x").replace(b".0.2<", b".0.9<")
    assert alice.exchange(replay).status == 401
    thief = server.phone("alice", "127.0.0.9")
    thief.nonce = alice.nonce
    thief.uses = 50
    assert thief.exchange(thief.compose("REGISTER", {})).status == 401
    assert server.users()["alice"]["addresses"] == ["10.45.0.2"]


def test_guessing_is_throttled_without_locking_the_handset_out(server):
    alice, *_ = server.start()
    assert alice.ask("REGISTER").status == 200
    for host in range(10, 16):
        guesser = server.phone("alice", f"127.0.0.{host}")
        guesser.password = "wrong"
        assert [guesser.ask("REGISTER").status for _ in range(6)] == ([401] * 5 + [403] if host < 14 else [403] * 6)
    guesser.password = alice.password
    assert int(guesser.ask("REGISTER").headers["Retry-After"]) > 0
    assert alice.ask("REGISTER").status == 200


def test_connectivity_request_follows_the_account(server):
    alice, *_ = server.start()
    barred = server.phone("barred")
    assert "iops-discovery" in alice.ask("OPTIONS").headers["Allow-Events"]
    assert "Allow-Events" not in barred.ask("OPTIONS").headers
    assert barred.publish(discovery("barred", "10.45.0.9")).status == 403


def test_publication_is_refreshed_changed_and_withdrawn(server):
    alice, *_ = server.start()
    first = alice.publish(discovery("alice", "10.45.0.2", FIRE + EMERGENCY), Expires=9999)
    assert (first.status, first.headers["Expires"]) == (200, "300")
    assert (server.users()["alice"]["priority"], server.forwarder.json("group list")[0]["learned"]) == (
        "emergency",
        True,
    )
    tag = alice.publish("", SIP_If_Match=first.headers["SIP-ETag"]).headers["SIP-ETag"]
    assert server.users()["alice"]["priority"] == "emergency"
    moved = alice.publish(discovery("alice", "10.45.0.7"), SIP_If_Match=tag)
    assert (server.users()["alice"]["addresses"], server.forwarder.json("group list")) == (["10.45.0.7"], [])
    assert alice.publish("", SIP_If_Match=tag).status == 412
    assert alice.publish("", SIP_If_Match=moved.headers["SIP-ETag"], Expires=0).status == 200
    assert server.users() == {}


def test_xml_is_taken_as_other_stacks_write_it(server):
    alice, *_ = server.start()
    body = f"""<?xml version="1.0" encoding="utf-8"?><!-- hello -->
        <i:discovery xmlns:i="{NAMESPACE}" xmlns="urn:other" version="2">
          <address>10.45.9.9</address> <i:priority> imminent-peril </i:priority> <i:future/>
          <group xmlns="{NAMESPACE}" address=' 239.1.0.1 '><![CDATA[sip:fire]]>&#64;iops.example</group>
          <i:address>\r\n 10.45.0.2 </i:address><i:address>FD00:45::2</i:address><i:user>{uri("alice")}</i:user>
        </i:discovery>"""
    assert alice.publish(body, Content_Type="Application/vnd.iops-discovery+xml; charset=utf-8").status == 200
    user = server.users()["alice"]
    assert (user["addresses"], user["groups"], user["priority"]) == (
        ["10.45.0.2", "fd00:45::2"],
        [uri("fire")],
        "imminent-peril",
    )


def test_each_refusal_gives_its_reason_and_changes_nothing(server):
    alice, bob, carol = server.start({"min_expires": 10})
    server.forwarder.ctl("user add by-hand --address 10.45.0.50")
    assert alice.publish(discovery("alice", "10.45.0.2", FIRE)).status == 200
    before = server.forwarder.ctl("export"), server.users().keys()

    def as_bob(extra=""):
        return discovery("bob", "10.45.0.3", extra)

    for answer, status, reason in (
        (bob.publish(discovery("alice", "10.45.0.3")), 403, "not one of the account's IDs"),
        (bob.publish(as_bob(), From=f"<{uri('alice')}>;tag=1"), 403, "another account's"),
        (bob.ask("REGISTER", {"To": f"<{uri('alice')}>"}), 403, "another account's"),
        (bob.subscribe(["carol"], user="alice"), 403, "not one of the account's IDs"),
        (bob.subscribe(["alice"]), 403, "publish first"),
        (bob.publish(discovery("bob", "10.45.0.50")), 403, "another user holds"),
        (bob.publish(discovery("bob", "10.99.0.2")), 403, "in no UE pool"),
        (bob.publish(as_bob(EMERGENCY)), 403, "may not ask for priority"),
        (bob.publish(as_bob(f'<share><with>{uri("alice-data")}</with></share>')), 403, "other service"),
        (alice.publish(discovery("alice-data", "10.45.0.2")), 403, "not an ID of the service mcptt"),
        (carol.publish(discovery("carol", "10.45.0.4", '<share available="true"/>')), 403, "may not share"),
        (bob.publish(as_bob()[:-5]), 400, "not well formed"),
        (bob.publish(as_bob().replace(NAMESPACE, "urn:other")), 400, "namespace"),
        (bob.publish('<!DOCTYPE d [<!ENTITY a "b">]>' + as_bob()), 400, "DOCTYPE"),
        (bob.publish(as_bob("<group>a&#13;&#10;Evil: 1</group>")), 400, "printable"),
        (bob.publish(discovery("bob", "&quot; Evil: 1")), 400, "is not an IP address"),
        (bob.publish(as_bob(), Content_Encoding="br"), 415, ""),
        (bob.subscribe(["alice"], Accept="application/pidf+xml"), 406, ""),
        (bob.publish(as_bob("<group>g</group>" * 257)), 400, "0 to 256"),
        (bob.publish(""), 400, "needs a body"),
        (bob.publish(as_bob(), Event="presence"), 489, "must be iops-discovery"),
        (bob.publish(as_bob(), Content_Type="text/plain"), 415, "type"),
        (bob.publish(as_bob(), Expires=5), 423, ""),
        (bob.publish(as_bob(" " * 64_700)), 413, ""),
        (bob.publish(as_bob(), Require="100rel"), 420, ""),
        (bob.publish(as_bob(), CSeq="many"), 400, ""),
        (bob.ask("INVITE"), 405, ""),
    ):
        assert answer.status == status and reason in answer.headers.get("Warning", "") and "Evil" not in answer.headers
    bob.socket.sendto(bytes(range(255, 0, -1)), SERVER)
    assert (server.forwarder.ctl("export"), server.users().keys()) == before
    assert bob.publish(as_bob()).status == 200


def test_groups_are_learned_only_where_policy_allows(server):
    alice, *_ = server.start({"learn_groups": False})
    assert items(alice.publish(discovery("alice", "10.45.0.2", FIRE))) == {"fire": "refused unknown"}
    server.forwarder.ctl(f"group add {uri('fire')} --address 239.1.0.1")
    assert items(alice.publish(discovery("alice", "10.45.0.2", FIRE))) == {"fire": "active"}


def test_an_address_passes_at_once_only_to_a_request_from_that_address(server):
    alice, *_ = server.start()
    server.forwarder.host.add_addresses("lo", "10.45.0.2/32")
    alice.publish(discovery("alice", "10.45.0.2", EMERGENCY))
    assert alice.publish(discovery("alice-data", "10.45.0.2", service="mcdata")).status == 200
    assert server.phone("bob", "10.45.0.2").publish(discovery("bob", "10.45.0.2")).status == 200
    assert list(server.users()) == ["bob"]


def test_a_changed_account_takes_effect_at_once(server):
    alice, *_ = server.start()
    alice.publish(discovery("alice", "10.45.0.2", EMERGENCY))
    server.forwarder.ctl(f"account add alice --password-stdin --service-id {uri('alice')}", "other")
    assert server.users()["alice"]["priority"] == "normal"
    server.forwarder.ctl("account remove alice")
    assert server.users() == {}


def test_a_late_user_is_prompted_then_dropped_whatever_the_wall_clock_does(server, folder):
    (folder / "clock").write_text("+0")
    faked = faked_clock(
        FAKETIME_TIMESTAMP_FILE=str(folder / "clock"),
        FAKETIME_NO_CACHE="1",
        DONT_FAKE_MONOTONIC="1",
        FAKETIME_FORCE_MONOTONIC_FIX="0",
    )
    alice, bob, _ = server.start(env=None if "IOPS_BUILD" in os.environ else faked)  # ASan allows no preloading
    bob.publish(discovery("bob", "10.45.0.3"))
    alice.publish(discovery("alice", "10.45.0.2", EMERGENCY), Expires=2)
    bob.subscribe(["alice"])
    (folder / "clock").write_text("-400d")
    bob.socket.recv(65536)  # ignoring a NOTIFY must bring it again, from the stack's own timer
    assert items(bob.next_request()) == {"alice": "discovered 10.45.0.2"}
    (folder / "clock").write_text("+400d")
    assert "<status>overdue</status>" in alice.next_request().body
    assert items(bob.next_request()) == {"alice": "not-discovered"}
    assert list(server.users()) == ["bob"] and "emergency -> normal" in server.forwarder.log("control")


def test_notifications_follow_addresses_counts_and_share_lists(server):
    alice, bob, carol = server.start(sgi={"ue_pools": ["10.45.0.0/16"], "application_pools": ["10.46.0.0/16"]})
    alice.publish(discovery("alice", "10.45.0.2", FIRE))
    carol.publish(discovery("carol", "10.45.0.4"))
    state = {
        "bob": "not-discovered",
        "carol": "refused not-shared",
        "alice-data": "refused other-service",
        "fire": "active 0",
        "maps": "refused not-member",
    }
    accepted = alice.subscribe(["bob", "carol", "alice-data"], ["fire", "maps"])
    assert items(accepted) == items(alice.next_request()) == state
    for address, share, seen in (
        ("10.45.0.3", "", "discovered 10.46.0.3"),
        ("10.45.0.3", f"<share><with>{uri('carol')}</with></share>", "refused not-shared"),
        ("10.45.0.8", f"<share><with>{uri('alice')}</with></share>", "discovered 10.46.0.8"),
        ("10.45.0.8", '<share available="false"/>', "refused not-shared"),
    ):
        bob.publish(discovery("bob", address, FIRE + share))
        assert items(alice.next_request()) == {**state, "bob": seen, "fire": "active 1"}
    bob.publish(discovery("bob", "10.45.0.9", FIRE + '<share available="false"/>'))
    assert alice.next_request(1.3) is None, "a hidden user's move is no news"

    dialog = {"To": accepted.headers["To"], "Call_ID": accepted.headers["Call-ID"]}
    assert bob.subscribe(["alice"], **dialog).status == 481
    assert alice.subscribe(["bob"], **dialog, Expires=0).status == 200
    assert alice.next_request().headers["Subscription-State"].startswith("terminated")


def test_a_burst_is_coalesced_and_subscriptions_end_with_their_time_or_their_user(server):
    alice, bob, _ = server.start()
    for phone, address in ((alice, "10.45.0.2"), (bob, "10.45.0.3")):
        phone.publish(discovery(phone.name, address, FIRE))
    alice.subscribe(groups=["fire"])
    bob.subscribe(["alice"], Expires=1)
    assert bob.next_request() and alice.next_request()
    server.forwarder.batch(*(f"user add u{n} --address 10.45.1.{n} --group {uri('fire')}\nget" for n in range(100)))
    counts = [items(alice.next_request())["fire"]]
    while counts[-1] != "active 101":
        counts.append(items(alice.next_request())["fire"])
    assert len(counts) < 10
    assert bob.next_request().headers["Subscription-State"] == "terminated;reason=timeout"
    server.forwarder.ctl(f"user remove {uri('alice')}")
    assert alice.next_request().headers["Subscription-State"] == "terminated;reason=rejected"


def test_a_backlog_lets_priority_through_first_and_refuses_the_excess(server, folder):
    alice, bob, _ = server.start({"max_backlog": 50})
    alice.ask("REGISTER")
    bob.ask("REGISTER")
    with closing(sqlite3.connect(folder / "state/state.db", isolation_level=None)) as store:
        store.execute("BEGIN IMMEDIATE")  # holds the registry's thread up, as a slow disk would
        bob.socket.sendto(bob.compose("PUBLISH", bob.publishing(), discovery("bob", "10.45.1.200")), SERVER)
        time.sleep(0.1)
        for number in range(59):
            bob.socket.sendto(bob.compose("PUBLISH", bob.publishing(), discovery("bob", f"10.45.1.{number}")), SERVER)
        alice.socket.sendto(
            alice.compose("PUBLISH", alice.publishing(), discovery("alice", "10.45.1.0", EMERGENCY)), SERVER
        )
        assert all(
            answer.status == 503 and int(answer.headers["Retry-After"])
            for answer in [bob.response() for _ in range(10)]
        )
        time.sleep(0.1)
    # Both asked for 10.45.1.0. Bob asked first, and alice was served first.
    assert alice.response().status == 200
    served = [status for status in (bob.response().status for _ in range(50)) if status != 503]
    assert served == [200, 403] + [200] * (len(served) - 2) and len(served) >= 49  # alice may have taken a place


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_users_and_priority_survive_a_restart_and_subscribers_are_told(server, how):
    alice, *_ = server.start()
    tag = alice.publish(discovery("alice", "10.45.0.2", FIRE + EMERGENCY)).headers["SIP-ETag"]
    accepted = alice.subscribe(groups=["fire"])
    alice.next_request()
    server.forwarder.daemons["control"].send_signal(how)
    assert server.forwarder.daemons.pop("control").wait() == (0 if how == signal.SIGTERM else -how)
    if how == signal.SIGTERM:
        assert alice.next_request().headers["Subscription-State"] == "terminated;reason=deactivated"
    server.forwarder.start("control")
    assert server.users()["alice"]["priority"] == "emergency" and server.users()["alice"]["expires_in"] > 60
    assert "<status>restarted</status>" in alice.next_request().body
    assert alice.publish("", SIP_If_Match=tag).status == 200
    assert (
        alice.subscribe(groups=["fire"], To=accepted.headers["To"], Call_ID=accepted.headers["Call-ID"]).status == 481
    )
    assert items(alice.subscribe(groups=["fire"])) == {"fire": "active 0"}
