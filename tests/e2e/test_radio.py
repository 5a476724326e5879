"""A model of handsets on a bad radio, which loses, repeats and reorders what they send and what they are sent.

Each handset repeats its latest request of each kind until that is answered, and gives up the earlier ones. Copies of
those stay in the air, and the last of them land when all else is over. The seed fixes every choice of the model,
though not the timing of the answers.
"""

import random
import select
import socket
import time

import pytest
from lab.phone import SERVER, Message, Phone, discovery, uri
from rigs import inbound
from signalling import MBMS, listening, usage

pytestmark = pytest.mark.sanitized
GROUPS = {"fire": "239.3.0.1", "police": "239.3.0.2", "medics": "239.3.0.3"}
TALKER, MARKER = "10.45.9.9", "10.45.9.10"


class Handset:
    def __init__(self, radio, name, address):
        self.radio, self.name, self.address = radio, name, address
        self.groups, self.priority = ["fire"], "normal"
        self.is_covered, self.is_tuned, self.acknowledged = True, False, None
        self.latest = {}  # by method: the request that awaits its answer
        self.phone = radio.new_phone(name)
        self.reboot()

    def state(self):
        return [self.address], sorted(map(uri, self.groups)), self.priority

    def ask(self, method):
        groups = "".join(f"<group>{uri(group)}</group>" for group in self.groups)
        said = discovery(self.name, self.address, f"{groups}<priority>{self.priority}</priority>")
        report = usage(listening(word="listening" if self.is_tuned else "not-listening"))
        headers, body = {
            "REGISTER": ({"Call-ID": self.boot}, ""),
            "PUBLISH": (self.phone.publishing(), said),
            "SUBSCRIBE": ({"Event": "iops-connectivity"}, ""),
            "MESSAGE": ({"Content-Type": MBMS}, report),
        }[method]
        self.phone.nonce, self.phone.uses = self.challenges.get(method, ("", 0))
        self.latest[method] = self.phone.compose(method, headers, body)
        self.challenges[method] = self.phone.nonce, self.phone.uses
        self.send(self.latest[method])

    def send(self, data):
        if self.is_covered:
            self.radio.carry(self.phone.socket.sendto, data, SERVER)

    def receive(self, message):
        if not message.status:
            self.send(message.answer())
            return
        method = message.headers["CSeq"].split()[1]
        if f"CSeq: {message.headers['CSeq']}\r".encode() not in self.latest.get(method, b""):
            return
        if message.status == 401:
            self.phone.take_challenge(message)
            self.challenges[method] = self.phone.nonce, 0
        if message.status == 401 or (method == "PUBLISH" and message.status != 200):
            assert message.status in (401, 403), message
            self.ask(method)
            return
        del self.latest[method]
        if method == "PUBLISH":
            self.acknowledged = self.state()

    def reboot(self):
        self.boot, self.is_tuned, self.latest = f"boot{self.radio.random.random()}", False, {}
        self.challenges = {}  # by method, since it must not go back to an older nonce
        self.ask("REGISTER")
        self.ask("PUBLISH")

    def move(self, address):
        self.address, self.phone = address, self.radio.new_phone(self.name)
        for method in {*self.latest, "PUBLISH"}:
            self.ask(method)


class Radio:
    def __init__(self, host, seed, count):
        self.host, self.random = host, random.Random(seed)
        self.air, self.stragglers, self.phones, self.is_bad = [], [], {}, True
        self.free = [f"10.45.0.{n}" for n in range(2, count + 5)]
        self.handsets = {f"ue{n}": None for n in range(count)}
        self.handsets = {name: Handset(self, name, self.free.pop()) for name in self.handsets}

    def new_phone(self, name):
        """Signalling has its own APN, and so its own address."""
        phone = Phone(self.host, name, f"127.1.{len(self.phones) // 250}.{len(self.phones) % 250 + 1}")
        self.phones[phone.socket] = phone
        return phone

    def carry(self, deliver, *arguments):
        for _ in range(self.random.choice([0, 1, 1, 1, 2]) if self.is_bad else 1):
            is_late = self.is_bad and self.random.random() < 0.1
            (self.stragglers if is_late else self.air).append((deliver, arguments))

    def step(self, patience=0):
        """True if anything came from the server."""
        self.random.shuffle(self.air)
        for deliver, arguments in [self.air.pop() for _ in range(len(self.air) // 2 + bool(self.air))]:
            deliver(*arguments)
        readable = select.select(list(self.phones), [], [], patience)[0]
        for each in readable:
            phone, message = self.phones[each], Message.parse(each.recv(65536))
            handset = self.handsets[phone.name]
            if message.start.startswith("MESSAGE") and "urn:iops-forwarder" in message.body:
                each.sendto(message.answer(), SERVER)
                handset.ask("PUBLISH")  # this stands for its periodic renewal too, so it is never lost
            elif phone is handset.phone and handset.is_covered:
                self.carry(handset.receive, message)
        return bool(readable)

    def happen(self):
        one, other = self.random.sample(list(self.handsets.values()), 2)
        event = self.random.choice("join raise report report subscribe repeat repeat reboot move swap cover".split())
        if event == "join":
            one.groups = self.random.sample(list(GROUPS), self.random.randrange(3))
        elif event == "raise":
            one.priority = self.random.choice(["normal", "imminent-peril", "emergency"])
        elif event == "report":
            one.is_tuned = self.random.random() < 0.7
        elif event == "repeat":
            for request in one.latest.values():
                one.send(request)
        elif event == "reboot":
            one.reboot()
        elif event == "move":
            self.free.append(one.address)
            one.move(self.free.pop(0))
        elif event == "swap":
            first, second = one.address, other.address
            one.move(second)
            other.move(first)
        elif event == "cover":
            one.is_covered = self.random.random() < 0.7
        if method := {"join": "PUBLISH", "raise": "PUBLISH", "report": "MESSAGE", "subscribe": "SUBSCRIBE"}.get(event):
            one.ask(method)

    def settle(self):
        self.is_bad = False
        for handset in self.handsets.values():
            handset.is_covered = True
            for request in handset.latest.values():
                handset.send(request)
        deadline = time.monotonic() + 30
        while self.step(0.1 if not self.air else 0) or self.air or any(each.latest for each in self.handsets.values()):
            assert time.monotonic() < deadline, {name: list(each.latest) for name, each in self.handsets.items()}


@pytest.mark.parametrize("seed", range(3))
def test_once_the_radio_is_quiet_the_table_is_what_each_handset_had_acknowledged(memif, cleanup, seed):
    rig = memif(sip={"listen": ["127.0.0.1:5060"]})
    forwarder = rig.forwarder
    accounts = "".join(f"ue{n},secret-ue{n},{uri(f'ue{n}')},yes\n" for n in range(20))
    forwarder.ctl("account import -", "name,password,service ids,priority\n" + accounts)
    forwarder.batch(
        *(f"user remove {user['id']}" for user in forwarder.json("user list")),
        "group add end --address 239.2.0.1",
        f"user add marker --address {MARKER} --group end",
        "bearer add cell --to 10.201.0.9:5000 --tmgi 00000199f907",
        *(f"group add {uri(name)} --address {address} --bearer cell" for name, address in GROUPS.items()),
        f"user add talker --address {TALKER} --group end " + " ".join(f"--group {uri(name)}" for name in GROUPS),
    )
    radio = Radio(forwarder.host, seed, 20)
    cleanup.callback(lambda: [each.close() for each in radio.phones])
    for _ in range(3):
        radio.is_bad = True
        for _ in range(250):
            radio.happen()
            radio.step(0.001)
        radio.settle()
        radio.air, radio.stragglers = radio.stragglers, []
        radio.settle()

        users = {user["id"]: user for user in forwarder.json("user list") if user["id"].startswith("sip:")}
        table = {key: (user["addresses"], sorted(user["groups"]), user["priority"]) for key, user in users.items()}
        assert table == {uri(name): handset.acknowledged for name, handset in radio.handsets.items()}
        for group, address in GROUPS.items():
            members = [handset for handset in radio.handsets.values() if group in handset.groups]
            unicast, on_bearer = copies(rig, address)
            assert unicast <= {member.address for member in members}
            assert all(member.address in unicast or (on_bearer and member.is_tuned) for member in members)


def copies(rig, group):
    """Where a packet to the group goes: the unicast addresses, and whether to the bearer."""
    rig.send(inbound(TALKER, group))
    rig.send(inbound(TALKER, "239.2.0.1"))  # which marks the end
    frames = []
    while not any(frame[30:34] == socket.inet_aton(MARKER) for frame in frames):
        frames += rig.collect(1)
    unicast = {socket.inet_ntoa(frame[30:34]) for frame in frames} - {"10.201.0.9", MARKER}
    tunnelled = {socket.inet_ntoa(frame[58:62]) for frame in frames if socket.inet_ntoa(frame[30:34]) == "10.201.0.9"}
    return unicast, group in tunnelled
