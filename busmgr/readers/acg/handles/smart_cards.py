"""The commands for ISO 14443-4 cards, DESFire among them."""

from contextlib import AbstractAsyncContextManager

from busmgr.cards import Uid
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.desfire.session import DesfireSession
from busmgr.readers.acg.driver import AcgDriver, air_speed
from busmgr.readers.acg.tags import Activation
from busmgr.readers.handle import Reader

_card_bytes = fields.octets("data", range(1, c.MAX_TRANSFER + 1))
_FORCE = 0x20
_ISO_14443_4 = 0x0F


class SmartCardCommands(Reader):
    driver: AcgDriver

    def desfire(
        self, *, uid: bytes | str | None = None, kbaud: int = 106
    ) -> AbstractAsyncContextManager[DesfireSession]:
        """Hold the reader and work with a DESFire card. Raises `NoCardError` if none is in.

        `uid` accepts only that card. `kbaud` is the highest speed to try on the air.
        """
        air_speed(kbaud)
        return DesfireSession.activate(self.driver, None if uid is None else Uid(uid), kbaud)

    async def high_speed_select(
        self, kbaud: int = 848, *, uid: bytes | str | None = None
    ) -> Activation:
        """High Speed Select, at the best of 106, 212, 424 and 848 kbaud up to `kbaud`."""
        return await self.driver.high_speed_select(kbaud, None if uid is None else Uid(uid))

    async def force_air_speed(self, kbaud: int) -> None:
        """Have the reader follow a speed, in kbaud, agreed with the card through `transceive`."""
        await self._call(c.FORCE_SPEED, _FORCE | air_speed(kbaud)[0])

    async def force_frame_size(self, size: int) -> None:
        """Have the reader follow the card's frame size, from 16 to 256 bytes."""
        await self._call(c.FORCE_FRAME_SIZE, size)

    async def transceive(self, data: bytes, *, option: int = _ISO_14443_4) -> bytes:
        """Transfer: pass bytes to the card, and return its answer.

        `option` is 0x0F for an ISO 14443-4 block, and 0xE3 for a 7-bit request. The block's PCB
        is the caller's job: put it before the APDU, 0x02 and 0x03 in turn, and take it off the
        answer.
        """
        data = _card_bytes(data)
        return await self._call(c.TRANSFER, len(data), option, data)
