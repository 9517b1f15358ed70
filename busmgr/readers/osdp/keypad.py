"""Gathering key presses into entries. It is handed the time, and does no I/O."""

import math

LONGEST_ENTRY = 32
_KEYS = {**{code: chr(code) for code in b"0123456789ABCDEFGH*#"}, 0x7F: "*", 0x0D: "#"}
_WIEGAND_KEYS = b"0123456789*#"


def key_in_raw(data: bytes, bits: int) -> bytes | None:
    """The key that a Wiegand converter passes on as a card of 4 or 8 bits. None for a card."""
    if bits not in (4, 8):
        return None
    # Four bits belong at the top of their byte, but are also found at the bottom.
    value = (data[0] >> 4 if bits == 4 else 0) or data[0] & 0x0F
    return _WIEGAND_KEYS[value : value + 1]


class Keypad:
    """`#` ends an entry. `*` starts it afresh, and so does a pause of `timeout` seconds."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._typed = ""
        self._typed_at = -math.inf

    def press(self, codes: bytes, now: float) -> list[str]:
        """The entries that these keys complete. One that is too long is dropped, never cut."""
        if now > self._typed_at + self._timeout:
            self._typed = ""
        self._typed_at, entries = now, []
        for key in filter(None, map(_KEYS.get, codes)):
            if key == "#" and 0 < len(self._typed) <= LONGEST_ENTRY:
                entries.append(self._typed)
            self._typed = "" if key in "*#" else (self._typed + key)[: LONGEST_ENTRY + 1]
        return entries
