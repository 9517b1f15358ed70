"""The card that a word at the simulator's console stands for."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from busmgr._secrecy import hides_locals
from busmgr.cards import Layout
from busmgr.cards.dump import TagDump
from busmgr.cards.dump_formats import LARGEST_DUMP, read_dump
from busmgr.service.config.mistakes import suggest
from busmgr.sim import MifareClassic, Ntag, SimCard, Ultralight, UltralightC, UltralightEv1

DEFAULT_CARD = "1EA68671"
_DEFAULT_TAG = "04A2B3C4D5E680"

_CLASSICS = {"mini": Layout.MINI, "1k": Layout.CLASSIC_1K, "4k": Layout.CLASSIC_4K}
KINDS: dict[str, Callable[[str], SimCard]] = {
    **{name: partial(MifareClassic, layout=layout) for name, layout in _CLASSICS.items()},
    "ultralight": Ultralight,
    "ultralight-c": UltralightC,
    "ultralight-ev1": UltralightEv1,
    **{f"ntag{chip}": partial(Ntag, chip=chip) for chip in (213, 215, 216)},
}


def load_card(word: str) -> SimCard:
    """From a UID, a kind with or without one, or the path of a dump."""
    if "." in word or "/" in word:
        return _from_file(word)
    kind, _, uid = word.lower().partition(":")
    if kind in KINDS:
        return KINDS[kind](uid or (DEFAULT_CARD if kind in _CLASSICS else _DEFAULT_TAG))
    if kind.startswith(("n", "u", "m")):
        raise ValueError(f"there is no kind of card {kind!r}; {suggest(kind, KINDS)}")
    return MifareClassic(word)


@hides_locals
def _from_file(name: str) -> SimCard:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 - Path's own raises for an unknown user
    try:
        if not path.is_file():  # a pipe or a device could block the simulator for ever
            raise ValueError("there is no such file, or it is not an ordinary one")
        with path.open("rb") as file:
            data = file.read(LARGEST_DUMP + 1)
        is_tag = isinstance(read_dump(data), TagDump)
        return Ultralight.from_dump(data) if is_tag else MifareClassic.from_dump(data)
    except OSError as error:
        raise ValueError(f"cannot read {name!r}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{name!r}: {error}") from None
