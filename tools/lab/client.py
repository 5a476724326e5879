"""iops-ue, running on one of a site's handsets."""

import os
import secrets
import subprocess

from .forwarder import BUILD
from .netns import LabError, wait_for
from .site import Site

SIP_SERVER = "10.200.0.2:5060"


class Client:
    """It gets an account, and stays discovered until its process is stopped."""

    def __init__(self, site: Site, name: str, options: str = "", server: str = SIP_SERVER) -> None:
        handset, password = site.handsets[name], secrets.token_hex()
        site.forwarder.ctl(f"account add {name} --password-stdin --service-id {handset.id} --allow-priority", password)
        self.log, self.taken = site.folder / f"{name}.log", 0
        words = f"--server {server} --account {name} --id {handset.id} --port 40002"
        words += f" --address {handset.v4} --address {handset.v6} {options} - listen 0"
        self.process = handset.host.start(
            BUILD / "iops-ue",
            *words.split(),
            log=self.log,
            stdin=subprocess.PIPE,
            bufsize=0,
            env={**os.environ, "IOPS_PASSWORD": password},
        )
        self.expect("discovered as")

    def expect(self, text: str) -> str:
        """Wait until it prints that, and return all that it has printed since the last time."""
        try:
            wait_for(lambda: text in self.log.read_text()[self.taken :], repr(text))
        except LabError as error:
            raise LabError(f"{error} from iops-ue, which said:\n{self.log.read_text()}") from None
        said = self.log.read_text()[self.taken :]
        self.taken += len(said)
        return said

    def tell(self, action: str, expected: str) -> str:
        assert self.process.stdin
        self.process.stdin.write(action.encode() + b"\n")
        return self.expect(expected)
