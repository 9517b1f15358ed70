"""The secure channel's cryptography, which is the same at both ends."""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from busmgr.readers.osdp import frames
from busmgr.readers.osdp.frames import Frame
from busmgr.readers.osdp.keys import ChannelKey

BLOCK = 16
NONCE_SIZE = 8


class Session:
    """The keys of one handshake, and the chain in which each frame's MAC starts the next one's."""

    def __init__(self, key: ChannelKey, panel_nonce: bytes) -> None:
        derive = _block_cipher(bytes(key)).update
        enc, mac1, mac2 = (
            derive(bytes([1, purpose]) + panel_nonce[:6] + bytes(8)) for purpose in (0x82, 1, 2)
        )
        self.panel_nonce = panel_nonce
        self._enc, self._mac1 = algorithms.AES(enc), algorithms.AES(mac1)
        # Making a cipher costs twenty times a block, and a poll's MAC needs only this one.
        self._mac2 = _block_cipher(mac2)
        self._chain = bytes(BLOCK)

    def reader_proof(self, reader_nonce: bytes) -> bytes:
        """The cryptogram in CCRYPT."""
        return _encrypt(self._enc, bytes(BLOCK), self.panel_nonce + reader_nonce)

    def panel_proof(self, reader_nonce: bytes) -> bytes:
        """The cryptogram in SCRYPT."""
        return _encrypt(self._enc, bytes(BLOCK), reader_nonce + self.panel_nonce)

    def start_chain(self, panel_proof: bytes) -> bytes:
        """Returns what RMAC_I holds."""
        self._chain = self._mac2.update(_encrypt(self._mac1, bytes(BLOCK), panel_proof))
        return self._chain

    def seal(
        self, address: int, sequence: int, code: int, data: bytes, block_type: int, crc: bool = True
    ) -> bytes:
        """A frame with its MAC, encrypted if the block's type says so. It moves the chain."""
        if block_type >= frames.COMMAND_ENCRYPTED:
            data = _encrypt(self._enc, self._inverted_chain(), _pad(data))
        block = bytes([block_type])
        return frames.encode(address, sequence, code, data, block, sign=self.sign, crc=crc)

    def unseal(self, frame: Frame) -> bytes | None:
        """The data of an authentic frame, which moves the chain. None for any other."""
        mac, data = self._mac(frame.signed), frame.data
        if not hmac.compare_digest(mac[: frames.MAC_SIZE], frame.mac):
            return None
        if data and frame.is_encrypted:
            if len(data) % BLOCK:
                return None
            cipher = Cipher(self._enc, modes.CBC(self._inverted_chain()))
            padded = cipher.decryptor().update(data).rstrip(b"\0")
            if not padded.endswith(b"\x80"):
                return None
            data = padded[:-1]
        self._chain = mac
        return data

    def sign(self, signed: bytes) -> bytes:
        """The MAC that a frame carries. It moves the chain."""
        self._chain = self._mac(signed)
        return self._chain[: frames.MAC_SIZE]

    def _mac(self, signed: bytes) -> bytes:
        padded, before = _pad(signed) if len(signed) % BLOCK else signed, self._chain
        if len(padded) > BLOCK:
            before = _encrypt(self._mac1, before, padded[:-BLOCK])[-BLOCK:]
        last = int.from_bytes(padded[-BLOCK:]) ^ int.from_bytes(before)
        return self._mac2.update(last.to_bytes(BLOCK))

    def _inverted_chain(self) -> bytes:
        return bytes(value ^ 0xFF for value in self._chain)


def _block_cipher(key: bytes) -> CipherContext:
    return Cipher(algorithms.AES(key), modes.ECB()).encryptor()


def _encrypt(key: algorithms.AES, iv: bytes, data: bytes) -> bytes:
    return Cipher(key, modes.CBC(iv)).encryptor().update(data)


def _pad(data: bytes) -> bytes:
    return data + b"\x80" + bytes(-(len(data) + 1) % BLOCK)
