"""The CR500: its handle, and a driver for firmware that ignores its address."""

from contextlib import suppress

from busmgr.cards import Key, KeyKind
from busmgr.errors import LOST_REPLY, ReaderError, UnsupportedError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.driver import AabbDriver
from busmgr.readers.aabb.exchange import Greeting
from busmgr.readers.aabb.handle import AabbReader


class Cr500Driver(AabbDriver):
    _ignores_address = False

    def _accepts_any_sender(self) -> bool:
        return super()._accepts_any_sender() or (self._ignores_address and self.channel.is_alone)

    async def confirm_address(self, address: int) -> None:
        if not await self._has_taken(address):
            problem = UnsupportedError(
                f"the reader acknowledged address {address} and did not take it: this firmware "
                "cannot be renumbered, so give it a line of its own"
            )
            raise self.channel.here(problem, c.SET_ADDRESS.name)

    async def _has_taken(self, address: int) -> bool:
        greeting = Greeting(address)
        with suppress(*LOST_REPLY):
            with suppress(ReaderError):
                await self.channel.run(greeting)
            return not greeting.answered_by_stranger
        with suppress(*LOST_REPLY):
            await super()._greet()
            return False
        return True  # silent at both addresses, so the acknowledgement is all there is to go on

    async def _greet(self) -> str:
        """Also learn whether this firmware answers any address, under an ID of its own."""
        if super()._accepts_any_sender() or not self.channel.is_alone:
            return await super()._greet()
        with suppress(ReaderError):
            for _ in range(2):  # once could be another reader's late reply
                greeting = Greeting(self.channel.address or 0)
                model = await self.channel.run(greeting)
                if not greeting.answered_by_stranger:
                    break
            if greeting.answered_by_stranger and not self._ignores_address:
                cure = "keep it alone on its line, and leave its address out"
                self.channel.warn("reader ignores its address", next=cure)
            self._ignores_address = greeting.answered_by_stranger
            return model
        return ""


class Cr500(AabbReader):
    """A CR500, or a module that speaks its protocol, at an address from 1 to 65534."""

    model = "cr500"
    driver_class = Cr500Driver

    async def set_working_status(self, status: int) -> None:
        """The manual lists this as unused, and gives no values. Expect a refusal."""
        await self._call(c.SET_WORKING_STATUS, status)

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a key in one of the reader's 32 slots. Its kind is not stored."""
        await self._call(c.STORE_KEY, fields.require_key(key).kind, slot, key)

    async def authenticate_stored(self, block: int, slot: int, kind: KeyKind = "A") -> None:
        await self._call(c.AUTHENTICATE_STORED, kind, block, slot)
