"""Ordinary SIP phones, which know nothing of discovery."""

import math
import socket
import struct
import wave

import pytest
from lab.client import SIP_SERVER
from lab.netns import wait_for
from lab.phone import discovery, uri

pytestmark = pytest.mark.sanitized
RATE = 8000


def baresip(handset, folder, tone):
    """It speaks a tone, and records what it hears."""
    home = folder / handset.name
    home.mkdir()
    with wave.open(str(home / "tone.wav"), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        samples = [round(9000 * math.sin(2 * math.pi * tone * n / RATE)) for n in range(3 * RATE)]
        file.writeframes(struct.pack(f"<{len(samples)}h", *samples))
    modules = "".join(f"module {name}.so\n" for name in ("g711", "aufile", "sndfile", "cons"))
    (home / "config").write_text(
        f"module_path /usr/lib/baresip/modules\n{modules}module_app account.so\nmodule_app menu.so\n"
        f"net_interface {handset.v4}\naudio_source aufile,{home}/tone.wav\naudio_player aufile,{home}/played.wav\n"
        f"audio_alert aufile,{home}/alert.wav\nsnd_path {home}\ncons_listen 127.0.0.1:5555\n"
        f"audio_path {home}\n"  # no ringing tones: baresip can crash when one stops as soon as it starts
    )
    (home / "accounts").write_text(
        f"<sip:{handset.name}@{SIP_SERVER}>;auth_pass=secret-{handset.name};answermode=auto\n"
    )
    handset.host.start("stdbuf", "-oL", "baresip", "-4", "-f", home, log=folder / f"{handset.name}.log")
    return home


def strength(path, tone):
    data = path.read_bytes()[44:]
    samples = struct.unpack(f"<{len(data) // 2}h", data[: len(data) // 2 * 2])[RATE // 2 : RATE]
    turn = 2 * math.pi * tone / RATE
    return abs(sum(x * complex(math.cos(turn * n), math.sin(turn * n)) for n, x in enumerate(samples))) / len(samples)


def test_two_baresip_phones_register_call_by_name_and_hear_each_other(new_site, folder):
    site = new_site({"sip": {"listen": [SIP_SERVER]}})
    forwarder = site.forwarder
    for name in ("alice", "bob"):
        forwarder.ctl(f"account add {name} --password-stdin --softphone --service-id {uri(name)}", "secret-" + name)
    bob = baresip(site.handsets["bob"], folder, 700)
    alice = baresip(site.handsets["alice"], folder, 440)
    wait_for(lambda: len(forwarder.json("user list")) == 2, "the registrations")
    with site.handsets["alice"].host.socket(socket.AF_INET) as console:
        console.sendto(b"/dial bob\n", ("127.0.0.1", 5555))
    for home, heard, own in ((alice, 700, 440), (bob, 440, 700)):
        path = wait_for(lambda: [each for each in home.glob("*dec.wav") if each.stat().st_size > 3 * RATE], "audio")[0]
        assert strength(path, heard) > 1000 > 10 * strength(path, own)
    assert forwarder.json("stats")["drops"]["unknown_source"] == 0
    assert forwarder.json("stats")["ports"]["sgi"]["sent"] > 100


def test_only_an_account_that_opts_in_is_discovered_by_register_and_calls_keep_to_the_sharing_rules(server):
    alice, bob, carol = server.start()
    forwarder = server.forwarder
    forwarder.host.add_addresses("lo", "10.45.0.5/32", "10.45.0.6/32")
    forwarder.ctl(f"account add post --password-stdin --softphone --service-id {uri('post')}", "secret-post")
    post = server.phone("post", "10.45.0.5")

    def call(name):
        return post.ask("INVITE", {"Request-URI": uri(name), "To": f"<{uri(name)}>"})

    assert server.phone("bob", "10.45.0.6").ask("REGISTER").status == 200
    assert "UE pool" in server.phone("post").ask("REGISTER").headers["Warning"]
    assert server.users() == {} and call("alice").status == 403
    assert post.ask("REGISTER").status == 200 and server.users()["post"]["addresses"] == ["10.45.0.5"]
    alice.publish(discovery("alice", "10.45.0.2"))
    carol.publish(discovery("carol", "10.45.0.4"))
    assert (call("alice").status, call("alice").headers["Contact"]) == (302, "<sip:alice@10.45.0.2>")
    assert [call(name).status for name in ("bob", "carol", "nobody")] == [480, 403, 404]
    assert post.ask("REGISTER", {"Expires": 0}).status == 200 and "post" not in server.users()
