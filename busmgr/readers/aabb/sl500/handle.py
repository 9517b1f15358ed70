"""The SL500 handle."""

from collections.abc import Mapping, Sequence
from functools import partial

from busmgr.bus import Bus
from busmgr.cards import Family
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.sl500.driver import Sl500Driver
from busmgr.readers.aabb.sl500.iso15693 import Iso15693Commands
from busmgr.readers.aabb.sl500.st_tags import StCommands
from busmgr.readers.aabb.sl500.type_a import TypeACommands
from busmgr.readers.aabb.sl500.type_b import TypeBCommands


class Sl500(TypeACommands, TypeBCommands, StCommands, Iso15693Commands):
    """An SL500 L, A, D or F, at an address from 1 to 65534.

    Run each sequence, from finding a card to the last command for it, inside `hold()`.
    """

    model = "sl500"

    def __init__(
        self,
        bus: Bus,
        address: int | None = None,
        *,
        families: Sequence[Family] | None = None,
        led_values: Mapping[str, int] | None = None,
        name: str | None = None,
        packet_timeout: float | None = None,
        byte_timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        """`families` is what `poll` looks for: by default ISO 14443A, or ISO 15693 on the D."""
        self.driver_class = partial(Sl500Driver, families=families)
        super().__init__(
            bus,
            address,
            led_values=led_values,
            name=name,
            packet_timeout=packet_timeout,
            byte_timeout=byte_timeout,
            retries=retries,
        )

    async def variant(self) -> str | None:
        """The letter L, A, D or F. With any other model string None, and no command is withheld."""
        await self.driver.ready()
        return self.driver.variant

    async def set_card_type(self, card_type: c.CardType) -> None:
        """Change the mode, as commands that look for a card do by themselves (rf_init_type).

        "at88rf020" also becomes the type that `request_b` switches to, until another is set.
        """
        c.SET_CARD_TYPE.encode((card_type,))
        async with self._channel.hold():
            await self.driver.ready()
            await self.driver.enter(card_type)
            self.driver.wants_at88rf020 = card_type == "at88rf020"

    async def transceive(self, data: bytes) -> bytes:
        """Send bytes, without CRC, to a card of the current type for its answer (rf_transceive)."""
        return await self._call(c.TRANSCEIVE, data)
