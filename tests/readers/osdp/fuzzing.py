"""A fuzzer's target: whatever comes back, a link raises only what its callers expect."""

import busmgr
from busmgr.bus import Discarded, Done
from busmgr.bus.exchange import Postponed
from busmgr.readers.osdp import commands, frames
from busmgr.readers.osdp.commands import Code
from busmgr.readers.osdp.exchange import OsdpExchange
from busmgr.readers.osdp.link import Link
from busmgr.sim import SimLine
from busmgr.sim.readers.osdp import Quirk
from busmgr.sim.readers.osdp.link import ReaderLink
from tests.readers.osdp.rigs import KEY, handle, parsed

COMMANDS = [each for each in commands.BY_CODE.values() if each.name not in ("CHLNG", "SCRYPT")]
CODES = [*Code, 0x57]


def fuzz_link(data):
    """`data` scripts a reader that has the key, and a forger that does not."""
    script, clock, is_genuine = iter(data), 0.0, False

    def byte():
        return next(script, 0)

    def any_reply(*_):
        return commands.Reply(CODES[byte() % len(CODES)], bytes(byte() for _ in range(byte() % 40)))

    def deliver(reply):
        assert key is None or is_genuine, "a forged reply was believed"
        driver.listener.hear(reply)

    key = KEY if byte() % 4 else None
    driver = handle(busmgr.open_bus(SimLine()), 1, key, keypad=True).driver
    driver.channel.now = lambda: clock
    link, reader = Link(1, key, deliver, ignore), ReaderLink(key, False, Quirk.NONE, any_reply)
    for choice in script:
        exchange = OsdpExchange(link, COMMANDS[choice % len(COMMANDS)], b"", lambda: clock)  # noqa: B023
        exchange.discarded, clock = Discarded(), clock + choice / 25
        try:
            step = exchange.start()
            while step is not None and not isinstance(step, Done) and step.data:
                sent, form = parsed(step.data), byte()
                assert key is None or sent.mac or sent.code in (0x60, 0x61, 0x62, 0x76, 0x77)
                if is_genuine := form < 200:
                    answer = reader.answer(sent, clock)
                else:
                    forged, block = any_reply(), bytes([0x10 + form % 10] if form % 3 else [])
                    answer = frames.encode(0x81, byte() % 4, forged.code, forged.data, block)
                step = exchange.feed(answer) or exchange.stalled()
                assert isinstance(exchange.reply, bytes)
        except (busmgr.BusmgrError, Postponed):
            pass


def ignore(warning):
    pass
