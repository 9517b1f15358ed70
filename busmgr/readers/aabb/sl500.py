"""The SL500 handle: one method for each command that the CR500 lacks."""

from typing import Any

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from busmgr.cards import Uid
from busmgr.errors import NoCardError
from busmgr.readers import fields
from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.frames import MAX_DATA
from busmgr.readers.aabb.results import Activation, Atqb, SystemInformation, VicinityTag
from busmgr.readers.aabb.sl500_base import Sl500Base
from busmgr.readers.aabb.steps import Sl500Steps
from busmgr.readers.command import Command

# A write that can change a password, a lock or a counter is never repeated.
_SHC1102_PASSWORD_BLOCK = 8
_AT88_PASSWORD_PAGE = 3
_SR176_DATA_BLOCKS = range(4, 15)
_SRIX4K_DATA_BLOCKS = range(7, 128)

_count_with_locks = fields.byte("with option, count", 1, MAX_DATA // 5)


class Sl500(Sl500Base):
    """An SL500 L, A, D or F, at an address from 1 to 65534.

    Run each sequence, from finding a card to the last command for it, inside `hold()`.
    """

    # Ultralight C

    async def ultralight_c_authenticate(self, key: bytes | str) -> None:
        """Prove the 16-byte 3DES key to the selected card, which proves nothing in return."""
        secret = c.triple_des_key(key)
        async with self._hold():
            challenge = await self._call(c.ULTRALIGHT_C_CHALLENGE)
            await self._call(c.ULTRALIGHT_C_RESPOND, _proof(secret, challenge))

    async def ultralight_c_change_key(self, key: bytes | str) -> None:
        await self._call(c.ULTRALIGHT_C_CHANGE_KEY, key)

    # ISO 14443-4

    async def prox_reset(self, wake_all: bool = True) -> Activation:
        """Find a card with a 4-byte UID, such as a MIFARE ProX, and make it ready for APDUs."""
        return await self._search(c.PROX_RESET, wake_all, afresh=wake_all)

    async def desfire_reset(self, wake_all: bool = True) -> Activation:
        """Find a card with a 7-byte UID, such as a DESFire, and make it ready for APDUs."""
        return await self._search(c.DESFIRE_RESET, wake_all, afresh=wake_all)

    async def exchange_apdu(self, apdu: bytes) -> bytes:
        """After a reset or `request_b`. The answer includes the card's status bytes."""
        return await self._call(c.EXCHANGE_APDU, apdu)

    # SHC1102, after `request`

    async def shc1102_authenticate(self, password: bytes | str) -> None:
        await self._call(c.SHC1102_AUTHENTICATE, password)

    async def shc1102_read(self, block: int) -> bytes:
        return await self._call(c.SHC1102_READ, block)

    async def shc1102_write(self, block: int, data: bytes) -> None:
        await self._write(c.SHC1102_WRITE, block, data, block != _SHC1102_PASSWORD_BLOCK)

    # ISO 14443B. For an AT88RF020, call `set_card_type("at88rf020")` first.

    async def request_b(self, wake_all: bool = True) -> Atqb:
        """Wake a type B card, a halted one too with `wake_all`, and select it."""
        command = c.REQUEST_AT88 if self._wants_at88rf020 else c.REQUEST_B
        return await self._search(command, wake_all, afresh=wake_all)

    async def at88rf020_authenticate(self, password: bytes | str) -> None:
        await self._call(c.AT88_AUTHENTICATE, password)

    async def at88rf020_read(self, page: int) -> bytes:
        return await self._call(c.AT88_READ, page)

    async def at88rf020_write(self, page: int, data: bytes) -> None:
        await self._write(c.AT88_WRITE, page, data, page != _AT88_PASSWORD_PAGE)

    async def at88rf020_lock(self, bits: bytes) -> None:
        """Make pages read-only for good: four bytes, with one bit for each page."""
        await self._call(c.AT88_LOCK, bits)

    async def at88rf020_count(self, signature: bytes) -> None:
        """Advance the card's counter, storing six bytes beside it."""
        await self._call(c.AT88_COUNT, signature)

    async def at88rf020_deselect(self) -> None:
        await self._call(c.AT88_DESELECT)

    # SR176 and SRIX4K

    async def st_select(self) -> int:
        """Find and select a card. Returns its chip ID."""
        return await self._search(c.ST_SELECT, afresh=True)

    async def st_complete(self) -> None:
        """Hide the selected card from `st_select` and polls, until it loses the field."""
        await self._call(c.ST_COMPLETE)
        self._cards_deaf = False

    async def sr176_read(self, block: int) -> bytes:
        return await self._call(c.SR176_READ, block)

    async def sr176_write(self, block: int, data: bytes) -> None:
        await self._write(c.SR176_WRITE, block, data, block in _SR176_DATA_BLOCKS)

    async def sr176_protect(self, bits: int) -> None:
        """Make blocks read-only for good. Bit n covers blocks 2n and 2n + 1."""
        await self._call(c.SR176_PROTECT, bits)

    async def srix4k_read(self, block: int) -> bytes:
        return await self._call(c.SRIX4K_READ, block)

    async def srix4k_write(self, block: int, data: bytes) -> None:
        await self._write(c.SRIX4K_WRITE, block, data, block in _SRIX4K_DATA_BLOCKS)

    async def srix4k_uid(self) -> Uid:
        return await self._call(c.SRIX4K_UID)

    # ISO 15693. `tag` is a UID, "selected" for the selected tag, or "any" for whichever hears.
    # `option` sets the standard's option flag, which some makes need for writes and locks.

    async def iso15693_inventory(self) -> list[VicinityTag]:
        """Every tag that is not quiet. An empty field gives an empty list."""
        return await self._list_tags(c.INVENTORY)

    async def iso15693_inventory_one(self) -> VicinityTag:
        """The only tag in the field."""
        return await self._search(c.INVENTORY_ONE)

    async def iso15693_stay_quiet(self, uid: bytes | str) -> None:
        """Hide a tag from inventories and polls, until it is reset or leaves the field."""
        await self._call(c.STAY_QUIET, uid)

    async def iso15693_select(self, uid: bytes | str) -> None:
        await self._call(c.SELECT_TAG, uid)

    async def iso15693_reset_to_ready(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.RESET_TO_READY, (tag, option))

    async def iso15693_read(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> bytes:
        """With `option`, a byte that says whether it is locked comes before each block."""
        if option:
            _count_with_locks(count)
        return await self._call(c.READ_TAG, (tag, option), block, count)

    async def iso15693_write(
        self, tag: bytes | str, block: int, data: bytes, *, option: bool = False
    ) -> None:
        await self._call(c.WRITE_TAG, (tag, option), block, data)

    async def iso15693_lock_block(
        self, tag: bytes | str, block: int, *, option: bool = False
    ) -> None:
        await self._call(c.LOCK_BLOCK, (tag, option), block)

    async def iso15693_write_afi(self, tag: bytes | str, afi: int, *, option: bool = False) -> None:
        await self._call(c.WRITE_AFI, (tag, option), afi)

    async def iso15693_lock_afi(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.LOCK_AFI, (tag, option))

    async def iso15693_write_dsfid(
        self, tag: bytes | str, dsfid: int, *, option: bool = False
    ) -> None:
        await self._call(c.WRITE_DSFID, (tag, option), dsfid)

    async def iso15693_lock_dsfid(self, tag: bytes | str, *, option: bool = False) -> None:
        await self._call(c.LOCK_DSFID, (tag, option))

    async def iso15693_system_information(
        self, tag: bytes | str, *, option: bool = False
    ) -> SystemInformation:
        return await self._call(c.SYSTEM_INFORMATION, (tag, option))

    async def iso15693_block_security(
        self, tag: bytes | str, block: int, count: int = 1, *, option: bool = False
    ) -> list[bool]:
        """Whether each block is locked."""
        states = await self._call(c.BLOCK_SECURITY, (tag, option), block, count)
        return [bool(state & 1) for state in states]

    async def srf55v_inventory(self, afi: int = 0) -> list[VicinityTag]:
        """The Infineon tags of one application family, or with 0 of all."""
        return await self._list_tags(c.SRF55V_INVENTORY, afi)

    async def srf55v_read(self, uid: bytes | str, page: int) -> bytes:
        """Eight bytes from an Infineon tag."""
        return await self._call(c.SRF55V_READ, uid, page)

    async def transceive(self, data: bytes) -> bytes:
        """Pass bytes to a card of the current type, and return its answer. The reader adds CRCs."""
        return await self._call(c.TRANSCEIVE, data)

    def _setup(self) -> None:
        super()._setup()
        self._steps = Sl500Steps(self)

    async def _write(self, command: Command[None], place: int, data: bytes, plain: bool) -> None:
        await self._call(command if plain else command.once(), place, data)

    async def _list_tags(
        self, command: Command[list[VicinityTag]], *values: Any
    ) -> list[VicinityTag]:
        try:
            return await self._search(command, *values)
        except NoCardError:
            return []


def _proof(key: bytes, challenge: bytes) -> bytes:
    cipher = Cipher(TripleDES(key + key[:8]), modes.ECB())
    nonce = cipher.decryptor().update(challenge)
    return cipher.encryptor().update(nonce[1:] + nonce[:1])
