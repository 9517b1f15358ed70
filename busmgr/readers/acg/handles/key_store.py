"""The commands for the reader's stored keys, and its DES engine."""

from busmgr.cards import Key
from busmgr.readers.acg import commands as c
from busmgr.readers.acg.driver import AcgDriver
from busmgr.readers.acg.keys import DesKey, full_key
from busmgr.readers.handle import Reader

_BY_SLOT, _TRIPLE, _ENCRYPT = 0b001, 0b010, 0b100


class KeyCommands(Reader):
    driver: AcgDriver

    async def store_key(self, slot: int, key: Key) -> None:
        """Write Master Key: keep a MIFARE key in one of 32 slots, to serve as key A or B."""
        await self._call(c.STORE_KEY, slot, key)

    async def store_des_key(self, slot: int, key: DesKey) -> None:
        """Write DESFire Key: keep one, for `encrypt` and `decrypt` too, in 32 further slots."""
        await self._call(c.STORE_DES_KEY, slot, key)

    async def encrypt(self, block: bytes, key: DesKey | int, *, triple: bool = True) -> bytes:
        """DES: encrypt 8 bytes with a key or a slot's. Without `triple`, with its first half."""
        return await self._des(_ENCRYPT, block, key, triple)

    async def decrypt(self, block: bytes, key: DesKey | int, *, triple: bool = True) -> bytes:
        """DES: decrypt 8 bytes with a key or a slot's. Without `triple`, with its first half."""
        return await self._des(0, block, key, triple)

    async def _des(self, option: int, block: bytes, key: DesKey | int, triple: bool) -> bytes:
        if isinstance(key, int):
            option, secret = option | _BY_SLOT, c.slot(key)
        else:
            secret = full_key(key)
            triple = triple and len(bytes(key)) == len(secret)
            secret = secret if triple else secret[:8]
        return await self._call(c.DES, option | _TRIPLE * bool(triple), secret, block)
