"""A connection to a daemon's socket, for when starting iopsctl would take too long."""

import json
import socket
from pathlib import Path
from typing import Any

from .netns import LabError


class Connection(socket.socket):
    def __init__(self, path: Path) -> None:
        super().__init__(socket.AF_UNIX)
        self.connect(str(path))

    def call(self, method: str, **params: Any) -> Any:
        self.sendall(json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode() + b"\n")
        with self.makefile("rb") as lines:
            answer = json.loads(lines.readline())
        if "error" in answer:
            raise LabError(f"{method}: {answer['error']['message']}")
        return answer["result"]
