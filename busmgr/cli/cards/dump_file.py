"""The file that a dump is saved in, and the note beside it from which a key search goes on."""

import json
from hashlib import sha256
from pathlib import Path

from busmgr._secrecy import HidesLocals
from busmgr.cards import BLOCK_SIZE, Layout
from busmgr.cards.dump import KEY_PARTS, ClassicDump
from busmgr.cards.dump_formats import read_dump
from busmgr.cli.shared.files import check_writable, read_bytes, save
from busmgr.commissioning.cards import KeyedCard

_RAW_SIZES = [len(layout.blocks) * BLOCK_SIZE for layout in Layout]
_PLACES = {f"{n}{kind}": (n, kind) for n in Layout.CLASSIC_4K.sectors for kind in KEY_PARTS}


class DumpFile(HidesLocals):
    """It is checked before the long work, and a dump that is cut short destroys no earlier one."""

    def __init__(self, name: str, force: bool, resume: bool) -> None:
        self.name = name
        self._force, self._resume = force or resume, resume
        self._earlier = b""
        self._note: dict[str, object] = {}
        if not self._force and Path(self._note_name).exists():
            raise ValueError(f"{name} is unfinished; add --resume to go on, or --force to restart")
        check_writable(name, self._force)
        if resume:
            self._load()

    def prepare(self, card: KeyedCard) -> None:
        """With --resume, check that this is the same card, and take up the search."""
        if not self._resume:
            return
        dump = read_dump(self._earlier) if self._earlier else None
        uid = dump.uid if dump and any(self._earlier[:BLOCK_SIZE]) else self._note.get("uid")
        if str(uid) != str(card.card.uid):
            whose = f"is of card {uid}" if uid else "does not say which card it is of"
            raise ValueError(f"{self.name} {whose}, and this is {card.card.uid}; use another file")
        if isinstance(dump, ClassicDump):
            card.search.suggest(dump.secrets())
        passed = self._note.get("passed")
        if self._note.get("keys") == _digest(card) and isinstance(passed, dict):
            for name, place in _PLACES.items():
                if isinstance(count := passed.get(name), int) and count > 0:
                    card.search.passed[place] = count

    def save_classic(self, card: KeyedCard, finished: bool) -> bool:
        """Whether there was anything to save. An empty dump would only do harm."""
        if not (finished or self._resume) and Path(self.name).exists():
            self.name += ".part"
        image = b"".join(sector.image(self._earlier) for sector in card.sectors)
        if worth_saving := any(sector.trailer for sector in card.sectors):
            save(self.name, image + self._earlier[len(image) :], force=self._force, private=True)
        if finished:
            Path(self._note_name).unlink(missing_ok=True)
        else:
            passed = {name: card.search.passed[place] for name, place in _PLACES.items()}
            note = {"uid": str(card.card.uid), "keys": _digest(card), "passed": passed}
            save(self._note_name, json.dumps(note).encode(), force=True, private=True)
        return worth_saving

    def save_tag(self, memory: bytes) -> None:
        """A tag is read in a moment, so it has nothing to resume."""
        if self._resume:
            raise ValueError("this card is an Ultralight or NTAG; --resume is for a MIFARE Classic")
        save(self.name, memory, force=self._force, private=True)

    @property
    def _note_name(self) -> str:
        return f"{self.name}.resume"

    def _load(self) -> None:
        found = {
            name: read_bytes(name, name, if_too_big="name the file of the unfinished dump")
            for name in (self.name, self._note_name)
            if Path(name).exists()
        }
        if not found:
            raise ValueError(f"there is no {self.name} to go on from; leave out --resume")
        self._earlier = found.get(self.name, b"")
        if self.name in found and len(self._earlier) not in _RAW_SIZES:
            raise ValueError(f"{self.name} is not a raw dump; --resume takes what --output saved")
        try:
            self._note = dict(json.loads(found.get(self._note_name, b"{}")))
        except (ValueError, TypeError, RecursionError):
            raise ValueError(f"{self._note_name} is damaged; delete it to search afresh") from None


def _digest(card: KeyedCard) -> str:
    """A place in a list means nothing in another list."""
    return sha256(card.card.uid + b"".join(card.search.keys.secrets)).hexdigest()
