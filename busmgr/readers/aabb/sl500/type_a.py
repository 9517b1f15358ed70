"""The SL500's commands for Ultralight C, ISO 14443-4 and SHC1102 cards."""

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from busmgr.readers.aabb import commands as c
from busmgr.readers.aabb.handle import AabbReader
from busmgr.readers.aabb.results import Activation
from busmgr.readers.aabb.sl500.driver import Sl500Driver

# A write that can change a password, a lock or a counter is never repeated.
_SHC1102_PASSWORD_BLOCK = 8


class TypeACommands(AabbReader):
    driver: Sl500Driver

    # Ultralight C

    async def ultralight_c_authenticate(self, key: bytes | str) -> None:
        """Prove the 16-byte 3DES key to the card, which proves nothing (rf_UC_authentication)."""
        secret = c.triple_des_key(key)
        async with self._channel.hold():
            challenge = await self._call(c.ULTRALIGHT_C_CHALLENGE)
            await self._call(c.ULTRALIGHT_C_RESPOND, _proof(secret, challenge))

    async def ultralight_c_change_key(self, key: bytes | str) -> None:
        """Give the selected Ultralight C a new 16-byte 3DES key (rf_UC_changekey)."""
        await self._call(c.ULTRALIGHT_C_CHANGE_KEY, key)

    # ISO 14443-4

    async def prox_reset(self, wake_all: bool = True) -> Activation:
        """Find a card with a 4-byte UID, such as a ProX, and ready it for APDUs (rf_typea_rst)."""
        return await self.driver.seek(c.PROX_RESET, wake_all, afresh=wake_all)

    async def desfire_reset(self, wake_all: bool = True) -> Activation:
        """Find a card with a 7-byte UID, and ready it for APDUs (rf_DESFire_rst)."""
        return await self.driver.seek(c.DESFIRE_RESET, wake_all, afresh=wake_all)

    async def exchange_apdu(self, apdu: bytes) -> bytes:
        """After a reset or `request_b`: the card's answer, with its status (rf_cos_command)."""
        return await self._call(c.EXCHANGE_APDU, apdu)

    # SHC1102, after `request`

    async def shc1102_authenticate(self, password: bytes | str) -> None:
        """After `request`, give an SHC1102 its 4-byte password (rf_Shc1102_Auth)."""
        await self._call(c.SHC1102_AUTHENTICATE, password)

    async def shc1102_read(self, block: int) -> bytes:
        """The four bytes of block 0 to 15 (rf_Shc1102_Read)."""
        return await self._call(c.SHC1102_READ, block)

    async def shc1102_write(self, block: int, data: bytes) -> None:
        """Write the four bytes of a block (rf_Shc1102_Write)."""
        plain = block != _SHC1102_PASSWORD_BLOCK
        await self._call(c.SHC1102_WRITE if plain else c.SHC1102_WRITE.once(), block, data)


def _proof(key: bytes, challenge: bytes) -> bytes:
    cipher = Cipher(TripleDES(key + key[:8]), modes.ECB())
    nonce = cipher.decryptor().update(challenge)
    return cipher.encryptor().update(nonce[1:] + nonce[:1])
