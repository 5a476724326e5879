"""A peer that floods the callback server. The test preloads a slow clock, which ASan does not allow."""

import socket
from contextlib import closing

from core5g import Pcf
from lab.netns import wait_for
from peers import qos
from rigs import faked_clock


def test_callbacks_past_the_rate_limit_are_refused(with_peer):
    control, pcf = with_peer(Pcf, "n5")
    control.stop()
    # A second lasts ten, so a busy machine reaches the limit too.
    control.launch("control", env=faked_clock(FAKETIME="+0 x0.1"))
    control.wait_until_ready()
    control.ctl("user add alice --address 10.45.0.2")
    wait_for(lambda: qos(control)["state"] == "granted", "the grant", 30)
    with closing(control.host.socket(socket.AF_INET, socket.SOCK_STREAM)) as stream:
        stream.settimeout(5)
        stream.connect(("127.0.0.1", 7778))
        stream.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4" + bytes(5))
        stream.sendall(b"\0\0\4\x08" + bytes(5) + (1 << 20).to_bytes(4, "big"))  # a window for all the answers
        # Bare frames, since a library would be too slow. Each is a whole request: POST, http, / and the authority x.
        frames = [b"\0\0\6\1\5" + (2 * n + 1).to_bytes(4, "big") + b"\x83\x86\x84\1\1x" for n in range(5000)]
        answers = b""
        for first in range(0, len(frames), 20):
            stream.sendall(b"".join(frames[first : first + 20]))
            while answers.count(b'"detail"') < first + 20:
                answers += stream.recv(65536)
            if b"2000 requests a second" in answers:
                break
        assert b'"status":429' in answers
    assert answers.count(b'"status":404') >= 2000
    assert qos(control)["state"] == "granted" and len(pcf.sessions) == 1
