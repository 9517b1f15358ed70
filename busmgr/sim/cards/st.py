"""ST's short-range memory cards, the SR176 and the SRIX4K."""

from busmgr.sim.cards.base import CardError, Failure, SimCard, State

_SR176_CONTROL_BLOCK = 15
_SRIX_SYSTEM_BLOCK = 255
_SRIX_ONE_TIME_BLOCKS, _SRIX_COUNTERS, _SRIX_LOCKABLE = range(5), range(5, 7), range(7, 16)


class StCard(SimCard):
    """The UID has 8 bytes, lowest first. `blocks` is the memory, which tests may read and set."""

    family = "st"
    blocks: dict[int, bytes]

    def __init__(self, uid: bytes | str, chip_id: int = 0) -> None:
        super().__init__(uid)
        if len(self.uid) != 8:
            raise ValueError(f"an ST card's UID has 8 bytes, not {len(self.uid)}")
        self.chip_id = chip_id
        self.state = State.IDLE

    def reset(self) -> None:
        self.state = State.IDLE

    def select(self) -> bool:
        """INITIATE, then SELECT. Only a card that has had neither since power-up answers."""
        if self.state is not State.IDLE:
            return False
        self.state = State.ACTIVE
        return True

    def complete(self) -> None:
        """Fall silent until out of the field."""
        if self.state is State.ACTIVE:
            self.state = State.HALTED

    def read(self, block: int) -> bytes:
        if self.state is not State.ACTIVE or block not in self.blocks:
            raise CardError(Failure.SILENT)
        return self.blocks[block]

    def write(self, block: int, data: bytes) -> None:
        old = self.read(block)
        if len(data) != len(old):
            raise CardError(Failure.DENIED)
        self.blocks[block] = self._written(block, old, bytes(data))

    def _written(self, block: int, old: bytes, new: bytes) -> bytes:
        """What a block holds after a write."""
        return new


class Sr176(StCard):
    """Sixteen blocks of two bytes: the UID in 0 to 3, the chip ID and the lock bits in 15."""

    def __init__(self, uid: bytes | str, chip_id: int = 0) -> None:
        super().__init__(uid, chip_id)
        memory = self.uid + b"\xff" * 22 + bytes([chip_id, 0])
        self.blocks = {block: memory[2 * block : 2 * block + 2] for block in range(16)}

    def protect(self, bits: int) -> None:
        """Make blocks read-only for good. Bit n covers blocks 2n and 2n + 1."""
        chip_id, locks = self.read(_SR176_CONTROL_BLOCK)
        self.blocks[_SR176_CONTROL_BLOCK] = bytes([chip_id, locks | bits])

    def _written(self, block: int, old: bytes, new: bytes) -> bytes:
        locks = self.blocks[_SR176_CONTROL_BLOCK][1]
        if not 4 <= block < _SR176_CONTROL_BLOCK or locks >> block // 2 & 1:
            raise CardError(Failure.DENIED)
        return new


class Srix4k(StCard):
    """128 blocks of four bytes, and the lock bits in block 255.

    In blocks 0 to 4 and 255 bits can only be cleared, and the counters in 5 and 6 only go down.
    """

    def __init__(self, uid: bytes | str, chip_id: int = 0x42) -> None:
        super().__init__(uid, chip_id)
        self.blocks = dict.fromkeys([*range(128), _SRIX_SYSTEM_BLOCK], b"\xff" * 4)

    def read_uid(self) -> bytes:
        if self.state is not State.ACTIVE:
            raise CardError(Failure.SILENT)
        return bytes(self.uid)

    def _written(self, block: int, old: bytes, new: bytes) -> bytes:
        if block in _SRIX_ONE_TIME_BLOCKS or block == _SRIX_SYSTEM_BLOCK:
            return bytes(was & wanted for was, wanted in zip(old, new, strict=True))
        counts_up = block in _SRIX_COUNTERS and new[::-1] > old[::-1]
        # A cleared bit locks. The lowest covers both 7 and 8.
        unlocked = self.blocks[_SRIX_SYSTEM_BLOCK][3] >> max(0, block - 8) & 1
        if counts_up or (block in _SRIX_LOCKABLE and not unlocked):
            raise CardError(Failure.DENIED)
        return new
