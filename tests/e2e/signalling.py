"""A control process that serves SIP, with its accounts and their phones."""

from lab.forwarder import ROOT
from lab.netns import run
from lab.phone import Phone, uri

FIRE = f'<group address="239.1.0.1">{uri("fire")}</group>'
EMERGENCY = "<priority>emergency</priority>"
MBMS = "application/vnd.3gpp.mcptt-mbms-usage-info+xml"
TMGI = "<TMGI>00000199f907</TMGI>"
ACCOUNTS = f"""name;password;service ids;mcdata ids;groups;priority;sharing;service
alice;secret-alice;{uri("alice")};{uri("alice-data")};;yes;;
bob;secret-bob;{uri("bob")};;;;;
carol;secret-carol;{uri("carol")};;{uri("fire")};no;no;
barred;secret-barred;{uri("barred")};;;;;no
"""


def usage(inside, service="mcptt"):
    root = f"{service}-mbms-usage-info"
    return f'<{root} xmlns="urn:3gpp:ns:{service}MbmsUsage:1.0">{inside}<version>1</version></{root}>'


def listening(more="", word="listening"):
    status = f"<mbms-listening-status>{word}</mbms-listening-status>"
    return f"<mbms-listening-status>{status}{TMGI}{more}</mbms-listening-status>"


class Server:
    def __init__(self, new_forwarder):
        self.new_forwarder, self.phones = new_forwarder, []

    def start(self, sip=None, sgi=None, **launch):
        self.forwarder = self.new_forwarder(
            {"sip": {"listen": ["127.0.0.1:5060"], "min_expires": 1, **(sip or {})}, "sgi": sgi or {}}
        )
        self.forwarder.launch("control", **launch)
        self.forwarder.wait_until_ready()
        self.forwarder.ctl("account import -", ACCOUNTS)
        return [self.phone(name) for name in ("alice", "bob", "carol")]

    def phone(self, *arguments):
        self.phones.append(Phone(self.forwarder.host, *arguments))
        return self.phones[-1]

    def users(self):
        return {user["id"][4:].split("@")[0]: user for user in self.forwarder.json("user list")}

    def check_bodies(self, folder):
        """Every body of our own kinds that it sent must satisfy the published schema."""
        bodies = {body for phone in self.phones for body in phone.bodies if "urn:iops-forwarder" in body}
        for number, body in enumerate(bodies):
            (folder / f"body{number}.xml").write_text(body)
        if bodies:
            run("xmllint", "--noout", "--schema", ROOT / "docs/iops.xsd", *folder.glob("body*.xml"))
