"""A memif client whose receive ring the test drains only when it wants to."""

import mmap
import os
import socket
import struct

SLOTS, BUFFER = 1024, 2048
RING = 128 + 16 * SLOTS
HEAD, TAIL, MORE = 6, 64, 1


class Memif:
    def __init__(self, path):
        size = 2 * RING + 2 * SLOTS * BUFFER
        fd = os.memfd_create("memif")
        os.ftruncate(fd, size)
        self.memory = mmap.mmap(fd, size)
        self.words = memoryview(self.memory).cast("H")  # whole stores: struct.pack_into clears its target first
        for ring in (0, RING):
            struct.pack_into("<IH", self.memory, ring, 0x3E31F20, 1)
        for slot in range(SLOTS):
            self._describe(RING, slot, 0, BUFFER)
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.connect(str(path))
        self.socket.recv(128)
        for message, fds in (
            (struct.pack("<HH", 3, 0x200), []),
            (struct.pack("<HHQ", 4, 0, size), [fd]),
            (struct.pack("<4HIB", 5, 1, 0, 0, 0, 10), [fd]),
            (struct.pack("<4HIB", 5, 0, 0, 0, RING, 10), [fd]),
            (struct.pack("<H", 6), []),
        ):
            socket.send_fds(self.socket, [message.ljust(128, b"\0")], fds)
            assert self.socket.recv(128)[0] in (1, 7)
        os.close(fd)
        self.sent = self.taken = 0
        self.words[(RING + HEAD) // 2] = SLOTS

    def close(self):
        self.socket.close()

    def _describe(self, ring, slot, flags, length):
        offset = 2 * RING + (slot % SLOTS + (SLOTS if ring else 0)) * BUFFER
        struct.pack_into("<HHII", self.memory, ring + 128 + 16 * (slot % SLOTS), flags, 0, length, offset)
        return offset

    def room(self):
        return SLOTS - (self.sent - self.words[TAIL // 2]) % 65536

    def send(self, frame):
        """False when the ring is full."""
        if self.room() * BUFFER < len(frame):
            return False
        for at in range(0, len(frame), BUFFER):
            part = frame[at : at + BUFFER]
            offset = self._describe(0, self.sent, MORE * (at + BUFFER < len(frame)), len(part))
            self.memory[offset : offset + len(part)] = part
            self.sent += 1
        self.words[HEAD // 2] = self.sent % 65536
        return True

    def receive(self):
        frames, frame, tail = [], b"", self.words[(RING + TAIL) // 2]
        while self.taken % 65536 != tail:
            flags, _, length, offset = struct.unpack_from("<HHII", self.memory, RING + 128 + 16 * (self.taken % SLOTS))
            frame += self.memory[offset : offset + length]
            if not flags & MORE:
                frames.append(frame)
                frame = b""
            self._describe(RING, self.taken, 0, BUFFER)
            self.taken += 1
        self.words[(RING + HEAD) // 2] = (self.taken + SLOTS) % 65536
        return frames
