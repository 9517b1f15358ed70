"""The handle of an OSDP reader."""

import asyncio
import math
import os
from collections.abc import Callable
from functools import partial

from busmgr._secrecy import hides_locals
from busmgr.bus import Bus
from busmgr.cards import Card
from busmgr.errors import BusmgrError, ConfigError
from busmgr.readers import fields
from busmgr.readers.handle import Reader
from busmgr.readers.next_card import next_report
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp import frames, records
from busmgr.readers.osdp.changes import Changes
from busmgr.readers.osdp.driver import OsdpDriver
from busmgr.readers.osdp.keypad import Keypad
from busmgr.readers.osdp.keys import ChannelKey, OutgoingKey
from busmgr.readers.osdp.results import Capabilities, Identity, LocalStatus
from busmgr.readers.osdp.transfer import Transfer
from busmgr.readers.reports import Arrival, KeypadEntry, Report

_BETWEEN_POLLS = 0.05


class Osdp(Reader):
    """An OSDP reader. It tells of each card once, and gives no access to a card's memory."""

    model = "osdp"
    protocol = "osdp"
    factory_baudrate = 9600
    baudrates = c.BAUDRATES
    addresses = c.ADDRESSES
    broadcast_addresses = (frames.BROADCAST,)
    driver: OsdpDriver

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        key: ChannelKey | None = None,
        key_file: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        keypad: bool = False,
        keypad_timeout: float = 10.0,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        """Give one of `key`, `key_file` and `insecure=True`.

        With `keypad`, key presses are gathered into entries. A pause of `keypad_timeout` seconds
        forgets an unfinished one.
        """
        for option, value in ("insecure", insecure), ("keypad", keypad):
            if not isinstance(value, bool):
                raise ConfigError(f"{option} must be true or false, without quotes")
        keys = Keypad(_seconds("keypad_timeout", keypad_timeout)) if keypad else None
        self.driver_class = partial(OsdpDriver, key=_key(key, key_file, insecure), keypad=keys)
        super().__init__(
            bus,
            address,
            name=name,
            packet_timeout=packet_timeout,
            byte_timeout=byte_timeout,
            retries=retries,
        )
        self._changes = Changes(self.driver)
        self._is_transferring = False

    @property
    def secure(self) -> bool:
        """Whether the reader is online, and in a secure session."""
        return bool(self.online) and self.driver.link.is_secure

    async def version(self) -> str:
        """The vendor, model and firmware in words (ID)."""
        return str(await self.identity())

    async def identity(self) -> Identity:
        """The vendor, model, serial number and firmware (ID)."""
        return await self._call(c.ID, None)

    async def capabilities(self) -> Capabilities:
        """What the reader says that it has and can do (CAP)."""
        return await self._call(c.CAP, None)

    async def status(self) -> LocalStatus:
        """The tamper switch and the power supply (LSTAT)."""
        return await self._call(c.LSTAT)

    async def outputs(self) -> tuple[bool, ...]:
        """Whether each output is on now (OSTAT)."""
        return await self._call(c.OSTAT)

    async def next_card(self) -> Card:
        """Wait for a tap, through any outage. What was read before this call does not count."""
        listener = self.driver.listener
        listener.cards.clear()
        listener.keeps_cards = False  # until `poll` is called again
        return await next_report(self._channel, _tap, self.driver.poll_for_reports, "next_card")

    @hides_locals
    async def next_keys(self) -> str:
        """Wait for a keypad entry, through any outage. It comes without the `#` that ended it."""
        if not self.supports("keypad"):
            raise self.driver.unsupported("handle was made without keypad=True", "next_keys")
        return await next_report(self._channel, _entry, self.driver.poll_for_reports, "next_keys")

    async def blink(
        self,
        colour: str,
        other: str = "off",
        *,
        on: float = 0.5,
        off: float = 0.5,
        seconds: float | None = None,
        number: int = 0,
    ) -> None:
        """Show two colours in turn, for good or for `seconds`. `off=0` is steady (LED)."""
        count = None if seconds is None else records.timer(_seconds("seconds", seconds))
        if seconds is not None and count is None:
            raise ValueError(f"seconds must be {c.MOST_TICKS * c.TICK:g} at most, not {seconds}")
        await self._call(c.LED, records.led(records.pattern(colour, other, on, off), count, number))

    async def buzz(self, duration: float, pause: float = 0.1, count: int = 1) -> None:
        """Beep `count` times, or with 0 for good. Seconds; a `duration` of 0 silences it (BUZ)."""
        await self.driver.sound(duration, pause, count)

    async def text(
        self,
        text: str,
        seconds: float | None = None,
        *,
        row: int = 1,
        column: int = 1,
        wrap: bool = False,
    ) -> None:
        """Write ASCII on the display, for good or for up to 255 `seconds` (TEXT)."""
        mode = (1 if seconds is None else 3) + bool(wrap)
        shown_for = 0 if seconds is None else _seconds("seconds", seconds)
        values = None, mode, shown_for, row, column, text
        await self.driver.call_if("text", "has no display", c.TEXT, *values)

    async def manufacturer(
        self, vendor: bytes | str, data: bytes = b"", *, wait: float | None = None
    ) -> bytes | None:
        """Send a maker's own command (MFG), and return the data of its reply (MFGREP), if any.

        `vendor` is three bytes, as in `Identity`. Some readers acknowledge the command and reply
        to a later poll: `wait` gives that so many seconds.
        """
        prefix = c.MFG.encode((vendor, data))[:3]
        patience = 0 if wait is None else _seconds("wait", wait)
        replies, channel = self.driver.listener.manufacturer_replies, self._channel
        async with channel.hold():
            await self.driver.ready()
            replies.clear()
            await self._call(c.MFG, vendor, data)
            deadline = channel.now() + patience
            while not (own := [reply for reply in replies if reply.startswith(prefix)]):
                if channel.now() >= deadline:
                    return None
                if not await self.driver.fetch_report():
                    await asyncio.sleep(_BETWEEN_POLLS)
        return own[0][3:]

    async def transfer_file(
        self,
        data: bytes,
        *,
        file_type: int = 1,
        progress: Callable[[int, int], object] = lambda sent, size: None,
    ) -> None:
        """Send firmware or another file, telling `progress` the bytes sent (FILETRANSFER)."""
        data = fields.octets("the file", range(1, 2**32))(data)
        if self._is_transferring:
            raise self._channel.here(BusmgrError("a file is already on its way"), "FILETRANSFER")
        self._is_transferring = True
        try:
            await Transfer(self.driver, data, file_type, progress).run()
        finally:
            self._is_transferring = False

    async def set_address(self, address: int) -> None:
        """Move the reader to an address from 0 to 126, and follow it there (COMSET)."""
        await self._changes.set_address(address)

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Change the reader's speed (COMSET). The bus follows only if the reader is alone on it."""
        await self._changes.set_baudrate(baudrate, force)

    async def set_key(self, key: ChannelKey) -> None:
        """Replace the reader's key, and prove it by a handshake (KEYSET). Store it first."""
        if not isinstance(key, ChannelKey) or isinstance(key, OutgoingKey):
            raise ValueError(f"key must be a busmgr.ChannelKey, not {type(key).__name__}")
        await self._changes.set_key(key)


def _key(key: object, key_file: object, insecure: bool) -> ChannelKey | None:
    if not (key is None or isinstance(key, ChannelKey)):
        raise ConfigError(
            "a key does not belong in a config: put it in a file of its own, and name that as "
            "key_file. In a program, key must be a busmgr.ChannelKey"
        )
    given = (key is not None) + (key_file is not None) + insecure
    if given == 0:
        raise ConfigError(
            "an OSDP reader needs a key: make one with `busmgr set-key`, and give its key_file. "
            "To let anybody on the cable read and forge cards, say insecure = true"
        )
    if given > 1:
        raise ConfigError("give only one of key, key_file and insecure")
    if key_file is None:
        return key
    if not isinstance(key_file, str | os.PathLike):
        raise ConfigError("key_file must be the path of a file")
    return ChannelKey.from_file(key_file)


def _seconds(name: str, value: float) -> float:
    if isinstance(value, bool) or not (isinstance(value, int | float) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a number of seconds over 0, not {value!r}")
    return value


def _tap(report: Report) -> Card | None:
    return report.card if isinstance(report, Arrival) and not report.already_present else None


def _entry(report: Report) -> str | None:
    return report.keys if isinstance(report, KeypadEntry) else None
