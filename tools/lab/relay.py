"""Passes each connection to a listening socket that it inherits on to an address in its own network namespace.

Usage: relay.py LISTENER_FD PORT
"""

import select
import socket
import sys
import threading
from contextlib import suppress


def relay(client: socket.socket, port: int) -> None:
    with suppress(OSError), client, socket.create_connection(("127.0.0.1", port)) as server:
        while True:
            for source in select.select([client, server], [], [])[0]:
                if not (data := source.recv(65536)):
                    return
                (server if source is client else client).sendall(data)


if __name__ == "__main__":
    listener = socket.socket(fileno=int(sys.argv[1]))
    while True:
        threading.Thread(target=relay, args=(listener.accept()[0], int(sys.argv[2]))).start()
