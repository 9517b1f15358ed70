"""The commands for cards, the same in both modes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Literal

from busmgr.bus.holds import Purpose
from busmgr.cards import Card, Key, KeyKind, Uid, is_trailer
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.desfire.session import DesfireSession
from busmgr.readers.acg.driver import AcgDriver, air_speed, login_sector
from busmgr.readers.acg.tags import Activation
from busmgr.readers.handle import Reader

_first_slot = fields.choice("kind", {"A": 0x10, "B": 0x30})
_card_bytes = fields.octets("data", range(1, c.MAX_TRANSFER + 1))
_FORCE = 0x20
_ISO_14443_4 = 0x0F


class CardCommands(Reader):
    driver: AcgDriver

    @asynccontextmanager
    async def desfire(
        self, *, uid: bytes | str | None = None, kbaud: int = 106
    ) -> AsyncIterator[DesfireSession]:
        """Hold the reader and work with a DESFire card. Raises `NoCardError` if none is in.

        `uid` accepts only that card. `kbaud` is the highest speed to try on the air.
        """
        air_speed(kbaud)
        wanted = None if uid is None else Uid(uid)
        async with self._channel.hold(Purpose.BLOCK) as hold:
            card = await self.driver.search.select(wanted)
            await self.driver.activate(card.uid, kbaud)
            yield DesfireSession(self.driver, hold, card, kbaud)

    # Finding cards. Run a sequence inside `async with reader.hold()`.

    async def select(self, uid: bytes | str | None = None) -> Card:
        """Select the card in the field, or with `uid` one of several."""
        if uid is not None:
            return await self.driver.select_one(Uid(uid))
        async with self._channel.hold():
            return await self.driver.scan()

    async def list_tags(self) -> list[Card]:
        """Every card in the field, up to 30."""
        return await self.driver.list_tags()

    async def high_speed_select(
        self, kbaud: int = 848, *, uid: bytes | str | None = None
    ) -> Activation:
        """Select an ISO 14443-4 card, at the best of 106, 212, 424 and 848 up to `kbaud`."""
        return await self.driver.high_speed_select(kbaud, None if uid is None else Uid(uid))

    async def force_air_speed(self, kbaud: int) -> None:
        """Have the reader follow a speed that you agreed with the card through `transceive`."""
        await self._call(c.FORCE_SPEED, _FORCE | air_speed(kbaud)[0])

    async def force_frame_size(self, size: int) -> None:
        """Likewise for the card's frame size, from 16 to 256 bytes."""
        await self._call(c.FORCE_FRAME_SIZE, size)

    async def halt(self) -> None:
        await self._call(c.HALT)

    async def transceive(self, data: bytes, *, option: int = _ISO_14443_4) -> bytes:
        """Pass bytes to the card, and return its answer.

        `option` is 0x0F for an ISO 14443-4 block, and 0xE3 for a 7-bit request.
        """
        data = _card_bytes(data)
        return await self._call(c.TRANSFER, len(data), option, data)

    # The selected card, with none of a session's safeguards

    async def authenticate(self, block: int, key: Key) -> None:
        """Log in to the sector that holds `block`."""
        await self._call(c.LOGIN, login_sector(block), fields.require_key(key).kind, key)

    async def authenticate_stored(self, block: int, slot: int, kind: KeyKind = "A") -> None:
        """Log in with a key from `store_key`."""
        key_type = _first_slot(kind)[0] + c.slot(slot)[0]
        await self._call(c.LOGIN_STORED, login_sector(block), key_type)

    async def authenticate_transport(self, block: int, key: Literal["A", "B", "FF"] = "FF") -> None:
        """Log in with a maker's key: A0A1A2A3A4A5 as A, B0B1B2B3B4B5 as B, or all FF as A."""
        await self._call(c.LOGIN_TRANSPORT, login_sector(block), key)

    async def read_block(self, block: int) -> bytes:
        """Sixteen bytes of a MIFARE card, four of an SRIX4K, or two of an SR176."""
        return await self._call(c.READ, block)

    async def write_block(self, block: int, data: bytes) -> None:
        """Write as many bytes as `read_block` gives. The reader checks them by reading back.

        So a sector trailer, whose keys read as zeros, may be written and still be refused.
        """
        await self.driver.write_block(block, data)

    async def read_value(self, block: int) -> int:
        return await self._call(c.READ_VALUE, block)

    async def init_value(self, block: int, value: int) -> None:
        await self._call(c.WRITE_VALUE, _not_a_trailer(block), value)

    async def increment(self, block: int, amount: int) -> int:
        """Commits at once, and returns the new value."""
        return await self._call(c.INCREMENT, block, amount)

    async def decrement(self, block: int, amount: int) -> int:
        """Commits at once, and returns the new value."""
        return await self._call(c.DECREMENT, block, amount)

    async def copy_value(self, block: int, target: int) -> int:
        """Copy a value to another block of its sector, and return it."""
        return await self._call(c.COPY_VALUE, block, _not_a_trailer(target))

    async def sr176_lock(self, block: int) -> None:
        """Make a block and its pair read-only for good, from the next select on."""
        await self._call(c.LOCK, block)


def _not_a_trailer(block: int) -> int:
    if is_trailer(block):
        raise ValueError(f"block {block} is a sector trailer, which a value must not replace")
    return block
