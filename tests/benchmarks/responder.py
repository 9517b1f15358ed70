"""The far end of the benchmarks: pseudo-terminals answered from another process.

It uses no busmgr code, and times its replies with `select`, which is finer than asyncio's timer.
"""

import heapq
import multiprocessing
import os
import select
import time
import tty
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import xor

CHARACTER = 10 / 115200
DEVICE_TIME = 0.002
EMPTY_POLL = (9 + 7) * CHARACTER + DEVICE_TIME
"""The wire limit: what one empty poll takes if the host takes no time at all."""
MODBUS_REPLY = bytes.fromhex("01 03 02 00 00 B8 44")


@dataclass
class Responder:
    ports: list[str]
    _pipe: object

    def set(self, line, address, state):
        """Give a reader a UID, None for an empty field, or "dead". Returns the time of it."""
        self._pipe.send((line, address, state))
        return self._pipe.recv()

    def tell(self, line, address, state):
        """Like `set`, without waiting for the responder."""
        self._pipe.send((line, address, state, "no answer"))


@contextmanager
def responder(lines=1, *, paced):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, lines, paced), daemon=True)
    process.start()
    try:
        yield Responder(ours.recv(), ours)
    finally:
        process.kill()
        process.join()


def _reply(request, state):
    if request[0] != 0x02:
        return MODBUS_REPLY
    if state == "dead":
        return b""
    command = request[3]
    if command == 0x98:
        payload = b"\x00" + state if state else b"\x11"
    else:
        identity = b"\x00" + request[2:3] + bytes(8)
        payload = {0x09: identity, 0x0A: b"\x00\x01V2.10"}.get(command, b"\x00")
    body = request[1:3] + bytes([len(payload)]) + payload
    return b"\x02" + body + bytes([reduce(xor, body), 0x03])


def _serve(pipe, lines, paced):
    terminals = [os.openpty() for _ in range(lines)]
    for _, far_end in terminals:
        tty.setraw(far_end)
    pipe.send([os.ttyname(far_end) for _, far_end in terminals])
    line_of = {fd: line for line, (fd, _) in enumerate(terminals)}
    watched = [*line_of, pipe.fileno()]
    states, replies, due = {}, {}, []
    while True:
        wait = max(0, due[0][0] - time.monotonic()) if due else None
        for fd in select.select(watched, [], [], wait)[0]:
            if fd not in line_of:
                line, address, state, *unanswered = pipe.recv()
                states[line, address] = state
                if not unanswered:
                    pipe.send(time.monotonic())
                continue
            request = os.read(fd, 256)
            key = request, states.get((line_of[fd], request[2]))
            reply = replies.get(key) or replies.setdefault(key, _reply(*key))
            if not paced:
                os.write(fd, reply)
            elif reply:
                took = (len(request) + len(reply)) * CHARACTER + DEVICE_TIME
                heapq.heappush(due, (time.monotonic() + took, fd, reply))
        while due and due[0][0] <= time.monotonic():
            _, fd, reply = heapq.heappop(due)
            os.write(fd, reply)
