"""The JSON-RPC socket, and clients that misbehave."""

import json
import socket
import stat
import subprocess

import pytest
from lab.netns import wait_for

pytestmark = pytest.mark.sanitized


class Client:
    def __init__(self, forwarder):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect(str(forwarder.socket))
        self.lines = self.socket.makefile("rb")

    def ask(self, line):
        self.socket.sendall(line + b"\n")
        return json.loads(self.lines.readline())

    def close(self):
        self.lines.close()
        self.socket.close()


def request(method, number=1, **params):
    return json.dumps(
        {"jsonrpc": "2.0", "method": method, "params": params, **({"id": number} if number else {})}
    ).encode()


def adding(number, answered=True):
    return request(
        "user.add", answered and number, id=f"user{number}", addresses=[f"10.45.{number // 256}.{number % 256}"]
    )


def test_only_owner_and_group_may_connect(control):
    assert stat.S_IMODE(control.socket.stat().st_mode) == 0o660
    control.folder.chmod(0o755)
    refused = subprocess.run(
        ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", *control.command("status")],
        capture_output=True,
        text=True,
    )
    assert refused.returncode == 1 and "open only to its owner and group" in refused.stderr


def test_each_kind_of_garbage_gets_its_error_and_the_connection_lives(control):
    client = Client(control)
    for line, code in (
        (b"\xff\x00nonsense", -32700),
        (b"[" * 100_000, -32700),
        (b"42", -32600),
        (b"[]", -32600),
        (b'{"id": 1, "method": "status"}', -32600),
        (request("no.such"), -32601),
        (request("user.add", id=7), -32602),
        (request("user.show", id="nobody"), 1),
        (b"x" * (5 << 20), 3),
    ):
        assert client.ask(line)["error"]["code"] == code
    assert client.ask(adding(1)) == {"jsonrpc": "2.0", "id": 1, "result": True}


def test_pipelined_requests_arrays_and_notifications(control):
    client = Client(control)
    client.socket.sendall(b"".join(adding(n, answered=n % 2) + b"\n" for n in range(1, 1001)))
    assert [json.loads(client.lines.readline())["id"] for _ in range(500)] == list(range(1, 1001, 2))
    answers = client.ask(
        b"[" + request("status", 1) + b"," + adding(2, False) + b"," + request("user.list", 3, limit=2) + b"]"
    )
    assert [answer["id"] for answer in answers] == [1, 3]
    assert [user["id"] for user in answers[1]["result"]] == ["user1", "user10"]


def test_what_a_client_sent_before_it_left_is_carried_out(control):
    client = Client(control)
    client.socket.sendall(b"\n".join(adding(n, answered=False) for n in range(1, 5001)) + b'\n{"jsonrpc": "2.')
    client.close()
    wait_for(lambda: len(control.json("user list")) == 5000, "the users")


def test_clients_that_never_read_or_never_speak_harm_no_other(control):
    control.batch(*(f"user add user{n} --address 10.45.{n // 256}.{n % 256}" for n in range(1000)))
    silent = [Client(control) for _ in range(300)]
    deaf = Client(control)
    deaf.socket.settimeout(1)
    with pytest.raises(TimeoutError):
        deaf.socket.sendall((request("user.list") + b"\n") * 1_000_000)
    control.ctl("user priority user1 emergency")
    assert control.json("user show user1")["priority"] == "emergency"
    for client in [deaf, *silent]:
        client.close()
