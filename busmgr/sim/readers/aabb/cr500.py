"""A simulated CR500."""

from functools import cached_property

from busmgr.cards.key import FACTORY_KEY
from busmgr.readers.aabb import Cr500, Status, commands
from busmgr.sim.readers.aabb.base import Handler, SimAabbReader


class SimCr500(SimAabbReader):
    """A CR500. It keeps its speed at power-off, and refuses the unused working-status command."""

    handle = Cr500
    factory_address = 0x5152
    model_name = "CR500LR-1203"
    _known = commands.CR500

    @cached_property
    def _stored_keys(self) -> list[bytes]:
        return [bytes(FACTORY_KEY)] * 32

    def _command_table(self) -> dict[str, Handler]:
        return super()._command_table() | {
            "06 02": Handler("BBB", self._authenticate_stored, Status.AUTHENTICATION_FAILED),
            "16 02": Handler("xB6s", self._stored_keys.__setitem__),
        }

    def _authenticate_stored(self, mode: int, block: int, slot: int) -> None:
        self._authenticate(mode, block, self._stored_keys[slot])
