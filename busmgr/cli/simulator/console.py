"""The commands that `busmgr sim` takes on standard input."""

import asyncio
import inspect
import shlex
import signal
import threading
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import lru_cache
from typing import Any, TextIO

from busmgr.cli.simulator.cards import DEFAULT_CARD, KINDS, load_card
from busmgr.service.config.mistakes import suggest
from busmgr.service.config.reader import ReaderConfig
from busmgr.sim import SimCard, SimReader

HELP = f"""\
  tap READER [CARD] [SECONDS]       present a card, then take it away (after 0.5 s)
  hold READER [CARD]                present a card, and leave it there
  remove READER                     take its cards away
  input READER INPUT on|off|pulse   work an input, by its name or number
  show READER                       its inputs and outputs
  off READER, on READER             cut and restore its power
  list, help, quit
On an OSDP reader also:
  wiegand READER FACILITY NUMBER [BITS]
  keys READER KEYS                  type on its keypad, as in 1234#
  tamper READER on|off
CARD is a UID in hex, by default {DEFAULT_CARD}; a dump file; or KIND or KIND:UID, with a KIND of
{", ".join(KINDS)}.
Quote names with spaces."""

_LONGEST_LINE = 4096
_LONGEST_TAP = 60
# Long enough for a poller to see the card go, so that two taps in a script are two arrivals.
_BETWEEN_TAPS = 0.5
_PULSE = 0.5


class Console:
    """Works simulated readers by their names. Their configs name their inputs and outputs."""

    def __init__(
        self,
        readers: Mapping[str, SimReader],
        say: Callable[[str], object],
        configs: Mapping[str, ReaderConfig] | None = None,
    ) -> None:
        self._readers = readers
        self._configs = configs or {}
        self._say = say
        # A card that is named again is the same card, with whatever was written to it.
        self._card = lru_cache(maxsize=1000)(load_card)
        self._commands: dict[str, Callable[..., Awaitable[str]]] = {
            "tap": self._tap,
            "hold": self._hold,
            "remove": self._remove,
            "input": self._input,
            "show": self._show,
            "wiegand": self._wiegand,
            "keys": self._keys,
            "tamper": self._tamper,
            "off": self._off,
            "on": self._on,
            "list": self._list,
            "help": self._help,
        }

    async def obey(self, stdin: TextIO | None) -> None:
        """Carry out commands in turn until `quit`. When the input ends, just go on waiting."""
        lines: asyncio.Queue[str] = asyncio.Queue(1)
        if stdin is not None:
            signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # or a background job would be stopped
            work = stdin.fileno(), lines, asyncio.get_running_loop()
            threading.Thread(target=_read_lines, args=work, daemon=True).start()
        while (line := (await lines.get()).strip()).lower() not in ("quit", "exit"):
            if line and not line.startswith("#"):
                self._say(await self.execute(line))

    async def execute(self, line: str) -> str:
        """Carry out one command. Returns what happened, or what was wrong with it."""
        try:
            verb, *words = shlex.split(line)
            if (command := self._commands.get(verb.lower())) is None:
                raise ValueError(f"unknown command {verb!r}; {suggest(verb, self._commands)}")
            try:
                inspect.signature(command).bind(*words)
            except TypeError:
                raise ValueError(f"wrong number of words for {verb}; type help") from None
            return await command(*words)
        except ValueError as error:
            return f"error: {error}"

    async def _tap(self, name: str, card: str = DEFAULT_CARD, seconds: str = "0.5") -> str:
        reader, tapped = self._reader(name), self._card(card)
        if not (seconds.replace(".", "", 1).isdecimal() and 0 < float(seconds) <= _LONGEST_TAP):
            raise ValueError(f"a tap lasts up to {_LONGEST_TAP} seconds, such as 0.5; or use hold")
        await reader.tap(self._pick_up(tapped), float(seconds))
        await asyncio.sleep(_BETWEEN_TAPS)
        return f"{tapped.uid} was tapped at {name}"

    async def _hold(self, name: str, card: str = DEFAULT_CARD) -> str:
        reader, held = self._reader(name), self._card(card)
        reader.present(self._pick_up(held))
        return f"{held.uid} is at {name}"

    async def _remove(self, name: str) -> str:
        self._reader(name).remove()
        return f"no card is at {name}"

    async def _input(self, name: str, which: str, state: str) -> str:
        inputs, names = self._part(name, "inputs", "inputs"), self._names(name, "inputs")
        numbers = {str(number): number for number in range(len(inputs))} | names
        if which not in numbers:
            raise ValueError(f"{name} has no input {which!r}; {suggest(which, numbers)}")
        # A reader that reports changes has to be told of them.
        switch = getattr(self._reader(name), "set_input", None) or inputs.__setitem__
        if state.lower() != "pulse":
            switch(numbers[which], _is_on(state))
            return f"input {which} of {name} is {state.lower()}"
        for active in True, False:
            switch(numbers[which], active)
            await asyncio.sleep(_PULSE)
        return f"input {which} of {name} was pulsed"

    async def _show(self, name: str) -> str:
        reader, parts = self._reader(name), []
        for kind in "inputs", "outputs":
            called = {number: each for each, number in self._names(name, kind).items()}
            states = enumerate(getattr(reader, kind, ()))
            shown = (
                f"{called.get(number, number)}={'on' if on else 'off'}" for number, on in states
            )
            parts.append(f"{kind} {' '.join(shown) or '-'}")
        return "; ".join([f"{name}: LED {reader.led}", f"{reader.beeps} beeps", *parts])

    async def _wiegand(self, name: str, facility: str, number: str, bits: str = "26") -> str:
        read = self._part(name, "read_wiegand", "Wiegand cards; use tap")
        read(*map(_number, (facility, number, bits), ("FACILITY", "NUMBER", "BITS")))
        return f"card {facility},{number} was read at {name}"

    async def _keys(self, name: str, keys: str) -> str:
        self._part(name, "press", "keypad")(keys)
        return f"keys were pressed at {name}"

    async def _tamper(self, name: str, state: str) -> str:
        self._part(name, "set_tamper", "tamper switch")(_is_on(state))
        return f"tamper is {state.lower()} at {name}"

    async def _off(self, name: str) -> str:
        self._reader(name).power_off()
        return f"{name} is off"

    async def _on(self, name: str) -> str:
        if not (reader := self._reader(name)).powered:
            reader.power_on()
        return f"{name} is on"

    async def _list(self) -> str:
        width = max(map(len, self._readers))
        return "\n".join(
            f"{name:{width}}  {reader.handle.model:14}  {'on' if reader.powered else 'off':3}  "
            f"LED {reader.led:5}  {' '.join(str(card.uid) for card in reader.field.cards) or '-'}"
            for name, reader in self._readers.items()
        )

    async def _help(self) -> str:
        return HELP

    def _reader(self, name: str) -> SimReader:
        if name not in self._readers:
            raise ValueError(f"there is no reader {name!r}; {suggest(name, self._readers)}")
        return self._readers[name]

    def _part(self, name: str, attribute: str, what: str) -> Any:
        """What only some models have, other makers' among them."""
        if not (part := getattr(reader := self._reader(name), attribute, None)):
            raise ValueError(f"{name} is of model {reader.handle.model}, which has no {what}")
        return part

    def _names(self, name: str, kind: str) -> dict[str, int]:
        return getattr(self._configs.get(name), kind, {})

    def _pick_up(self, card: SimCard) -> SimCard:
        """A card has one state, so it can be in only one field."""
        for reader in self._readers.values():
            reader.remove(card)
        return card


def _is_on(word: str) -> bool:
    if word.lower() not in ("on", "off"):
        raise ValueError(f"write on or off, not {word!r}")
    return word.lower() == "on"


def _number(word: str, what: str) -> int:
    if not (word.isdecimal() and len(word) <= 20):
        raise ValueError(f"{what} is a whole number, not {word!r}")
    return int(word)


def _read_lines(fd: int, lines: asyncio.Queue[str], loop: asyncio.AbstractEventLoop) -> None:
    """On a thread, because standard input may be a file, which the loop cannot watch."""
    # Unbuffered: the interpreter cannot exit while a thread holds a buffer's lock.
    with suppress(OSError, RuntimeError, CancelledError), open(fd, "rb", 0, closefd=False) as file:
        while line := file.readline(_LONGEST_LINE):
            text = line.decode("utf-8-sig", "replace")
            asyncio.run_coroutine_threadsafe(lines.put(text), loop).result()
