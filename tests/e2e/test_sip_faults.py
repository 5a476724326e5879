"""SIP as a radio and other people's stacks deliver it: out of order, twice, from new addresses and in odd forms."""

import gzip
import socket
import sqlite3
from contextlib import closing
from zlib import crc32

import pytest
from lab.netns import wait_for
from lab.phone import SERVER, Message, discovery, items, uri
from signalling import EMERGENCY, FIRE, MBMS, TMGI, listening, usage

pytestmark = pytest.mark.sanitized


def add_bearer(server, service="mcptt"):
    server.forwarder.batch(
        "bearer add cell --to 10.201.0.9:5000 --tmgi 00000199f907",
        f"group add {uri('fire')} --address 239.1.0.1 --bearer cell --service {service}",
    )


@pytest.mark.parametrize("swapped", [False, True])
def test_an_older_renewal_never_cancels_an_emergency(server, swapped):
    alice, *_ = server.start()
    for _ in range(50):
        assert alice.publish(discovery("alice", "10.45.0.2")).status == 200
        both = [
            alice.compose("PUBLISH", alice.publishing(), discovery("alice", "10.45.0.2", extra))
            for extra in (FIRE, EMERGENCY)
        ]
        for request in both[::-1] if swapped else both:
            alice.socket.sendto(request, SERVER)
        assert 200 in [alice.response().status, alice.response().status]
        assert server.users()["alice"]["priority"] == "emergency"


def test_by_default_each_handset_hears_from_the_address_that_it_called(server):
    server.start({"listen": None}, {"ue_pools": ["10.45.0.0/16", "fd00:45::/48"]})
    host = server.forwarder.host
    host.add_addresses("lo", "10.200.0.2/32", "fd00:200::2/128", "10.45.0.2/32", "fd00:45::3/128")
    wait_for(lambda: "[fd00:200::2]:5060" in host.run("ss", "-uln"), "the new listeners")
    for name, address, called in (("alice", "10.45.0.2", "10.200.0.2"), ("bob", "fd00:45::3", "fd00:200::2")):
        phone = server.phone(name, address)
        phone.server = (called, 5060)
        phone.publish(discovery(name, address, FIRE), Expires=1)
        phone.subscribe(groups=["fire"])
        while not phone.next_request().start.startswith("MESSAGE"):
            assert phone.heard_from == called
        assert phone.heard_from == called


def test_after_a_restart_handsets_are_told_once_the_address_is_back(server):
    server.start({"listen": ["10.200.0.2:5060"]})
    box = server.forwarder
    box.host.add_addresses("lo", "10.200.0.2/32", "10.45.0.2/32")
    wait_for(lambda: "10.200.0.2:5060" in box.host.run("ss", "-uln"), "the listener")
    alice = server.phone("alice", "10.45.0.2")
    alice.server = ("10.200.0.2", 5060)
    assert alice.publish(discovery("alice", "10.45.0.2", EMERGENCY)).status == 200
    box.stop()
    box.host.ip("address delete 10.200.0.2/32 dev lo")
    box.start("control")
    assert alice.next_request(0.5) is None
    assert server.users()["alice"]["priority"] == "emergency"
    box.host.add_addresses("lo", "10.200.0.2/32")
    assert "<status>restarted</status>" in alice.next_request().body


@pytest.mark.parametrize("first, then", [("127.0.0.1", "::1"), ("::1", "127.0.0.1")])
def test_a_handset_that_no_listener_can_reach_stays_discovered(server, first, then):
    def listen(*addresses):
        return {"listen": [f"[{each}]:5060" if ":" in each else f"{each}:5060" for each in addresses]}

    server.start(listen(first, then))
    alice, bob = server.phone("alice", first), server.phone("bob", then)
    alice.server, bob.server = (first, 5060), (then, 5060)
    assert alice.publish(discovery("alice", "10.45.0.2", EMERGENCY)).status == 200  # so she is told first
    assert bob.publish(discovery("bob", "10.45.0.3")).status == 200
    server.forwarder.configure({**server.forwarder.tables, "sip": listen(then)})
    server.forwarder.ctl("reload")
    assert "<status>restarted</status>" in bob.next_request().body
    assert server.users()["alice"]["priority"] == "emergency"


def test_a_listener_that_reboots_gets_unicast_until_it_reports_again(server):
    alice, *_ = server.start()
    add_bearer(server)
    assert alice.ask("REGISTER", {"Call-ID": "first"}).status == 200
    alice.publish(discovery("alice", "10.45.0.2", FIRE))
    announced = alice.next_request()
    assert announced.headers["P-Asserted-Service"] == "urn:urn-7:3gpp-service.ims.icsi.mcptt"
    assert announced.headers["P-Asserted-Identity"] == "<sip:mbms@iops.example>"
    assert "icsi-ref" in announced.headers["Accept-Contact"] and "Content-Disposition: render" in announced.body
    assert f"<mcpttURI>{uri('alice')}</mcpttURI>" in announced.body
    alice.ask("MESSAGE", {"Content-Type": MBMS}, usage(listening()))
    alice.ask("REGISTER", {"Call-ID": "first"})
    assert server.users()["alice"]["listening"] == ["cell"], "a refresh is no reboot"
    alice.inbox.clear()
    alice.ask("REGISTER", {"Call-ID": "second"})
    assert server.users()["alice"]["listening"] == [] and TMGI in alice.next_request().body


@pytest.mark.parametrize("service, name", [("mcptt", "alice"), ("mcdata", "alice-data")])
def test_each_service_has_its_form_and_a_poor_or_suspended_bearer_means_unicast(server, service, name):
    alice, *_ = server.start()
    add_bearer(server, service)
    kind = MBMS.replace("mcptt", service)
    alice.publish(discovery(name, "10.45.0.2", FIRE, service))
    announced = alice.next_request()
    assert kind in announced.body and announced.headers["P-Asserted-Service"].endswith(service)
    suspending = "<mbms-suspension-status>suspending</mbms-suspension-status>" + TMGI.replace("TMGI", "suspended-TMGI")
    for loss in (
        listening("<anyExt><mbms-reception-quality>0</mbms-reception-quality></anyExt>"),
        f"<mbms-suspension-status>{suspending}</mbms-suspension-status>",
    ):
        for report, heard in ((listening(), ["cell"]), (loss, [])):
            assert (
                alice.ask(
                    "MESSAGE", {"Content-Type": kind, "From": f"<{uri(name)}>;tag=1"}, usage(report, service)
                ).status
                == 200
            )
            assert server.users()[name]["listening"] == heard


def test_a_bad_group_costs_neither_discovery_nor_an_emergency(server):
    alice, _, carol = server.start()
    server.forwarder.batch(
        f"group add {uri('maps')} --address 239.1.0.9 --service mcdata", f"group add {uri('moved')} --address 239.1.0.8"
    )
    claims = {"moved": "239.1.0.7", "maps": "239.1.0.9", "typo": "239.1.0", "thief": "239.1.0.8"}
    groups = "".join(f'<group address="{address}">{uri(name)}</group>' for name, address in claims.items())
    assert items(alice.publish(discovery("alice", "10.45.0.2", FIRE + groups + EMERGENCY))) == {
        "fire": "active",
        "moved": "refused other-address 239.1.0.8",
        "maps": "refused other-service",
        "typo": "refused bad-address",
        "thief": "refused address-taken",
    }
    user = server.users()["alice"]
    assert (user["priority"], user["groups"]) == ("emergency", [uri("fire")])
    answer = carol.publish(discovery("carol", "10.45.0.4", FIRE + f"<group>{uri('moved')}</group>"))
    assert items(answer) == {"fire": "active", "moved": "refused not-allowed"}


def test_two_handsets_that_swap_addresses_are_both_discovered(server):
    alice, bob, _ = server.start()
    alice.publish(discovery("alice", "10.45.0.2", FIRE))
    bob.publish(discovery("bob", "10.45.0.3"))
    refused = alice.publish(discovery("alice", "10.45.0.3", FIRE))
    assert (refused.status, refused.headers["Retry-After"]) == (403, "4")
    assert list(server.users()) == ["bob"], "the group must not go to her old address"
    assert bob.next_request().start.startswith("MESSAGE")
    assert bob.publish(discovery("bob", "10.45.0.2")).status == 200
    assert alice.publish(discovery("alice", "10.45.0.3", FIRE)).status == 200


def test_a_silent_holder_loses_a_claimed_address_but_not_one_that_answers_or_is_in_priority_state(server):
    alice, bob, carol = server.start()
    for name in ("dave", "erin"):
        server.forwarder.ctl(f"account add {name} --password-stdin --service-id {uri(name)}", "secret-" + name)
    dave, erin = server.phone("dave"), server.phone("erin")
    alice.publish(discovery("alice", "10.45.0.2", EMERGENCY))
    bob.publish(discovery("bob", "10.45.0.3"))
    carol.publish(discovery("carol", "10.45.0.4"))
    for phone, address in ((dave, "10.45.0.2"), (dave, "10.45.0.3"), (erin, "10.45.0.4")):
        assert phone.publish(discovery(phone.name, address)).status == 403
    assert bob.next_request() and bob.publish(discovery("bob", "10.45.0.3")).status == 200
    wait_for(lambda: "carol" not in server.users(), "the eviction")
    assert erin.publish(discovery("erin", "10.45.0.4")).status == 200
    assert sorted(server.users()) == ["alice", "bob", "erin"]
    assert any("carol" in line and "evict" in line for line in server.forwarder.log("control").splitlines())


def test_a_subscription_outlives_a_lost_notification_and_follows_a_new_address(server):
    alice, bob, _ = server.start()
    alice.publish(discovery("alice", "10.45.0.2"))
    accepted = alice.subscribe(["bob"])
    lost = Message.parse(alice.socket.recv(65536))
    dialog = {"To": accepted.headers["To"], "Call_ID": accepted.headers["Call-ID"]}
    assert alice.subscribe(["bob"], **dialog).status == 200
    alice.socket.sendto(lost.answer("408 Request Timeout"), SERVER)
    assert items(alice.next_request()) == {"bob": "not-discovered"}

    bob.publish(discovery("bob", "10.45.0.3"))
    while "10.45.0.3" not in alice.socket.recv(65536).decode():  # and she leaves without answering it
        pass
    moved = server.phone("alice", "127.0.0.7")
    moved.publish(discovery("alice", "10.45.0.7"), Expires=2)
    assert items(moved.next_request()) == {"bob": "discovered 10.45.0.3"}
    while "terminated" not in (state := moved.next_request().headers.get("Subscription-State", "")):
        pass
    assert state == "terminated;reason=deactivated", "after a gap in coverage she may subscribe again"


def test_a_from_header_of_any_length_comes_back_whole(server):
    alice, *_ = server.start()
    alice.publish(discovery("alice", "10.45.0.2"))
    for length in (*range(85, 105), 255, 600):
        sender = f'"{"x" * length}" <{uri("alice")}>;tag=1'
        alice.subscribe(["bob"], From=sender, Expires=0)
        assert alice.next_request().headers["To"] == sender


def test_what_the_operator_added_stays_when_the_handset_leaves(server):
    alice, *_ = server.start()
    server.forwarder.batch(
        "group add own --address 239.2.0.1", f"user add {uri('alice')} --address 10.45.0.9 --group own"
    )
    before = server.users()
    alice.publish(discovery("alice", "10.45.0.2", FIRE))
    assert sorted(server.users()["alice"]["groups"]) == ["own", uri("fire")]
    server.forwarder.kill("control")
    server.forwarder.start("control")
    assert alice.publish(discovery("alice", "10.45.0.2"), Expires=0).status == 200
    assert server.users() == before


def test_a_retransmitted_wrong_password_is_one_attempt(server):
    alice, *_ = server.start()
    alice.ask("REGISTER")
    alice.password = "wrong"
    request = alice.compose("REGISTER", {})
    assert [alice.exchange(request).status for _ in range(8)] == [401] * 8
    alice.password = "secret-alice"
    assert alice.ask("REGISTER").status == 200


def test_the_forms_that_the_rfcs_allow_are_taken(server):
    alice, *_ = server.start()
    body = discovery("alice", "10.45.0.2")
    first = alice.publish(body.replace("sip:alice@iops.example", "SIP:alice@IOPS.Example"))
    assert first.status == 200 and server.users()["alice"]["id"].lower() == uri("alice")
    assert alice.publish(body.replace("sip:alice", "sip:Alice")).status == 403
    second = alice.publish("", SIP_If_Match=first.headers["SIP-ETag"])
    assert second.headers["SIP-ETag"] != first.headers["SIP-ETag"]
    assert alice.publish("", SIP_If_Match=first.headers["SIP-ETag"]).status == 412
    assert alice.publish(body, Accept="text/plain").body == ""
    assert alice.publish(gzip.compress(body.encode()), Content_Encoding="gzip").status == 200
    assert alice.publish(gzip.compress(b" " * 10**7), Content_Encoding="gzip").status in (400, 413)

    latin = discovery("alice", "10.45.0.2", '<group address="239.1.0.1">sip:équipe@x</group>').encode("latin-1")
    assert alice.publish(latin, Content_Type="application/vnd.iops-discovery+xml;charset=ISO-8859-1").status == 200
    assert server.users()["alice"]["groups"] == ["sip:équipe@x"]
    server.forwarder.ctl("bearer add cell --to 10.201.0.9:5000 --tmgi 00000199f907")
    folded = f"--b\r\nContent-Type:\r\n {MBMS};\r\n\tcharset=utf-8\r\n\r\n{usage(listening())}\r\n--b--\r\n"
    assert alice.ask("MESSAGE", {"Content-Type": "multipart/mixed;boundary=b"}, folded).status == 200

    assert any("algorithm=SHA-256" in line for line in alice.exchange(alice.compose("OPTIONS", {}, "", False)).lines)
    alice.algorithm = "SHA-256"
    assert alice.ask("REGISTER").status == 200
    alice.password = "wrong"
    assert alice.ask("REGISTER").status == 401


def test_stun_is_refused_a_ping_gets_a_pong_and_a_long_notification_goes_by_tcp(server):
    alice, *_ = server.start()
    host = server.forwarder.host
    logged = server.forwarder.log("control")
    alice.socket.sendto(bytes.fromhex("000100002112a442") + bytes(12), SERVER)
    assert alice.socket.recv(100)[:2] == b"\x01\x11", "a binding error"
    assert alice.exchange(alice.compose("OPTIONS", {})).status == 401 and server.forwarder.log("control") == logged

    with host.socket(socket.AF_INET, socket.SOCK_STREAM) as stream:
        stream.settimeout(5)
        stream.connect(SERVER)
        stream.send(b"\r\n\r\n")
        assert stream.recv(100) == b"\r\n"

    peers = [f"peer{n}" for n in range(120)]
    alice.publish(discovery("alice", "10.45.0.2"))
    alice.subscribe(peers)
    assert len(items(alice.next_request())) == 120, "by UDP, where TCP is refused"
    with host.socket(socket.AF_INET, socket.SOCK_STREAM) as listener:
        listener.settimeout(5)
        listener.bind(alice.socket.getsockname())
        listener.listen()
        alice.subscribe(peers)
        with listener.accept()[0] as stream:
            assert stream.recv(65536).startswith(b"NOTIFY")


KAMAILIO = """listen=udp:127.0.0.2:5060
children=1
disable_tcp=yes
loadmodule "pv.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "path.so"
request_route {
    if ($hdr(Route) != $null) { loose_route(); forward(); exit; }
    if (src_port == 5060) { sl_send_reply("404", "No Route"); exit; }
    if (method == "REGISTER") { add_path(); } else { record_route(); }
    forward("127.0.0.1", 5060);
}
"""


def test_behind_kamailio_messages_reach_the_handset_and_one_guesser_locks_nobody_out(server, folder):
    server.start()
    host = server.forwarder.host
    (folder / "kamailio.cfg").write_text(KAMAILIO)
    options = f"-DD -E -m 8 -Y {folder} -w {folder} -f {folder}/kamailio.cfg".split()
    proxy = host.start("kamailio", *options, log=folder / "kamailio.log")
    try:
        wait_for(lambda: "127.0.0.2:5060" in host.run("ss", "-uln"), "Kamailio")
        alice, bob, guesser = (server.phone(name, f"127.0.0.{n}") for n, name in enumerate(("alice", "bob", "bob"), 10))
        alice.server = bob.server = guesser.server = ("127.0.0.2", 5060)
        assert alice.ask("REGISTER").status == 200  # which shows that the host is a proxy
        guesser.password = "wrong"
        assert [guesser.ask("REGISTER").status for _ in range(6)][-1] == 403
        assert bob.ask("REGISTER").status == 200

        add_bearer(server)
        assert "127.0.0.2" in alice.ask("REGISTER", {"Supported": "path"}).headers["Path"]
        alice.publish(discovery("alice", "10.45.0.2", FIRE), Contact=None)
        assert alice.next_request().start == f"MESSAGE sip:{alice.here} SIP/2.0" and alice.heard_from == "127.0.0.2"
        alice.subscribe(groups=["fire"])
        assert items(alice.next_request()) == {"fire": "active 0"} and alice.heard_from == "127.0.0.2"
    finally:
        proxy.terminate()  # which lets it stop its children
        proxy.wait()


def test_a_store_with_two_ids_that_now_compare_equal_opens_whole(control, folder):
    control.batch(
        "group add sip:fire@site --address 239.1.0.1",
        "group add sip:fire@twin --address 239.1.0.2",
        "user add sip:alice@site --address 10.45.0.2 --group sip:fire@site",
        "user add sip:alice@twin --address 10.45.0.3 --group sip:fire@twin --priority",
    )
    expected = control.ctl("export").replace("@twin", "@SITE")
    control.stop()
    with closing(sqlite3.connect(folder / "state/state.db", isolation_level=None)) as store:
        for row, body in store.execute("SELECT row, replace(body, '@twin', '@SITE') FROM records").fetchall():
            store.execute("UPDATE records SET body = ?, crc32 = ? WHERE row = ?", (body, crc32(body.encode()), row))
    assert sorted(control.start("control").ctl("export").splitlines()) == sorted(expected.splitlines())
    control.ctl("user remove sip:alice@SITE")
    assert control.json("user show sip:alice@Site")["addresses"] == ["10.45.0.2"]
