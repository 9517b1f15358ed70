"""The demo: a simulated site on pseudo-terminals, a script for it, and what busmgr made of it."""

import asyncio
import logging
from collections import Counter
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from busmgr.bus import Counters
from busmgr.cli.daemon.run import operate
from busmgr.cli.shared.errors import Status, fail
from busmgr.cli.shared.logs import logging_to_stderr
from busmgr.cli.shared.signals import run_until_stopped
from busmgr.cli.simulator.site import SimSite
from busmgr.readers import Reader
from busmgr.service import CardArrived, CardLeft, Event, Manager, ReaderOffline, ReaderOnline
from busmgr.service.config import load_config, to_toml
from busmgr.service.events import CardEvent, InputChanged, LineEvent, OutputChanged, ReaderEvent
from busmgr.sim import MifareClassic, SimReader, SimRfidM1, faults, serve_pty


class Door(NamedTuple):
    name: str
    line: str
    model: str
    address: int | None
    badge: str


# The first door is the one that loses power, while the second, on its line, carries on.
SITE = (
    Door("front-door", "lobby", "rfid-m1", 1, "1EA68671"),
    Door("turnstile", "lobby", "rfid-m1", 2, "04A2245AB31E80"),
    Door("workshop", "yard", "cr500", 1, "5C0FFEE5"),
    Door("gate", "yard", "sl500", 2, "C3D2E1F0"),
    Door("lift", "tower", "acg-dual", 1, "89D41B81"),
    Door("roof", "tower", "acg-dual", 2, "04512C0A6F2280"),
    Door("canteen", "till", "acg-dual-ascii", None, "7B10A4C9"),
    Door("reception", "desk", "rhmmf1rw", None, "2F93E60D"),
)
LOSE_ONE_IN = 20

_ROUND_OF_TAPS = 2.0
_PAUSE = 0.6
_STRIKE, _CONTACT, _UNLOCK_FOR = 0, 1, 1.5
_PATIENCE = 20.0
_STYLES = {
    "card_arrived": "bold green",
    "card_left": "blue",
    "output_changed": "bold yellow",
    "reader_offline": "bold red",
    "line_down": "bold red",
}


def run_demo() -> None:
    show = Show(Console(highlight=False, markup=False, emoji=False))
    with logging_to_stderr(logging.ERROR), TemporaryDirectory(prefix="busmgr-") as folder:
        run_until_stopped(lambda: show.stage(Path(folder)))
    if show.succeeded is None:
        raise typer.Exit(Status.INTERRUPTED)
    if not show.succeeded:
        fail("the events did not match the script; is this machine overloaded?")


class Show:
    def __init__(self, console: Console) -> None:
        self.succeeded: bool | None = None
        self._console = console
        self._unread: asyncio.Queue[Event] = asyncio.Queue()
        self._taps: Counter[tuple[str, str]] = Counter()
        self._arrivals: Counter[tuple[str, str]] = Counter()
        self._delays: list[float] = []

    async def stage(self, folder: Path) -> None:
        path = _write_config(folder)
        config = load_config(path)
        self._site, manager = SimSite(config), Manager.from_file(path)
        self._clock = asyncio.get_running_loop().time
        self._began = self._clock()
        async with AsyncExitStack() as stack:
            for name, line in self._site.lines.items():
                await stack.enter_async_context(serve_pty(line, config.lines[name].port))
                line.inject(faults.DropReply(), every=LOSE_ONE_IN)
            running = asyncio.create_task(operate(manager, self._report))
            finished = False
            try:
                with suppress(TimeoutError):
                    await self._play(manager)
                    finished = True
            finally:
                running.cancel()
                await asyncio.wait([running])
        self._summarise(manager)
        self.succeeded = finished and self._arrivals == self._taps

    async def _play(self, manager: Manager) -> None:
        first, second = SITE[:2]
        self._narrate(
            f"{len(SITE)} simulated readers on {len(self._site.lines)} pseudo-terminals. "
            f"One reply in {LOSE_ONE_IN} is lost on purpose."
        )
        for _ in range(len(SITE) + 1):
            await self._expect(ReaderOnline, InputChanged)
        await self._next_scene("A badge is tapped at each door in turn.")
        for door in SITE:
            await self._tap(door, _ROUND_OF_TAPS / len(SITE))
        await self._next_scene(f"{first.name} loses power. The rest of its line carries on.")
        self._site.readers[first.name].power_off()
        await self._expect(ReaderOffline)
        await self._tap(second, _PAUSE)
        await self._next_scene("The power returns, and nobody has to do anything.")
        self._site.readers[first.name].power_on()
        await self._expect(ReaderOnline)
        await self._next_scene("A badge opens that door, and its strike shuts by itself.")
        await self._tap(first, 0)
        await self._let_in(manager.readers[first.name], self._site.readers[first.name])

    async def _let_in(self, door: Reader, simulated: SimReader) -> None:
        assert isinstance(simulated, SimRfidM1)
        await door.output(_STRIKE, True, seconds=_UNLOCK_FOR)
        for is_open in True, False:
            await asyncio.sleep(_UNLOCK_FOR / 4)
            simulated.inputs[_CONTACT] = is_open
            await self._expect(InputChanged)
        async with asyncio.timeout(_PATIENCE):
            while simulated.outputs[_STRIKE]:  # noqa: ASYNC110
                await asyncio.sleep(_PAUSE)

    async def _tap(self, door: Door, seconds: float) -> None:
        reader, card = self._site.readers[door.name], MifareClassic(door.badge)
        self._taps[door.name, str(card.uid)] += 1
        presented = self._clock()
        reader.present(card)
        await self._expect(CardArrived)
        self._delays.append(self._clock() - presented)
        await asyncio.sleep(seconds)
        reader.remove()
        await self._expect(CardLeft)

    async def _expect(self, *kinds: type[Event]) -> None:
        async with asyncio.timeout(_PATIENCE):
            while not isinstance(await self._unread.get(), kinds):
                pass

    async def _next_scene(self, story: str) -> None:
        await asyncio.sleep(_PAUSE)
        self._narrate(story)

    def _narrate(self, story: str) -> None:
        self._console.print(f"\n{story}", style="bold")

    async def _report(self, event: Event) -> None:
        if isinstance(event, CardArrived):
            self._arrivals[event.reader, str(event.uid)] += 1
        row = Text.assemble(
            (f"{self._clock() - self._began:6.2f} s  ", "dim"),
            (f"{event.kind:16}", _STYLES.get(event.kind, "cyan")),
            f"{event.line if isinstance(event, LineEvent) else '':10}",
            f"{event.reader if isinstance(event, ReaderEvent) else '':13}",
            _detail(event),
        )
        row.rstrip()
        self._console.print(row)
        self._unread.put_nowait(event)

    def _summarise(self, manager: Manager) -> None:
        self._narrate("Summary")
        table = Table("reader", "line", "model", box=None, header_style="dim")
        for heading in "taps", "reported", "exchanges", "unanswered":
            table.add_column(heading, justify="right")
        for door in SITE:
            counters = manager.readers[door.name].counters
            taps, arrivals = (
                sum(count for (reader, _), count in tally.items() if reader == door.name)
                for tally in (self._taps, self._arrivals)
            )
            numbers = taps, arrivals, counters.exchanges, counters.timeouts
            table.add_row(door.name, door.line, door.model, *map(str, numbers))
        self._console.print(table)
        total = sum((bus.counters for bus in manager.lines.values()), Counters())
        exact = sum(count for tap, count in self._taps.items() if self._arrivals[tap] == count)
        self._console.print(
            f"\n{exact} of {self._taps.total()} taps were reported exactly once, at the right "
            f"door,\nin a median of {median(self._delays or [0]) * 1000:.0f} ms, "
            f"although {total.timeouts} of {total.exchanges} requests went unanswered.\n\n"
            "For real readers, describe them in a TOML file and use: busmgr run site.toml"
        )


def _detail(event: Event) -> str:
    if isinstance(event, InputChanged | OutputChanged):
        return f"{event.name} {'open' if event.active else 'shut'}"
    return str(event.uid) if isinstance(event, CardEvent) else ""


def _write_config(folder: Path) -> Path:
    lines = {door.line: {"port": str(folder / door.line)} for door in SITE}
    readers: dict[str, dict[str, object]] = {
        door.name: {"line": door.line, "model": door.model, "address": door.address}
        for door in SITE
    }
    readers[SITE[0].name] |= {"outputs": {"strike": _STRIKE}, "inputs": {"door": _CONTACT}}
    path = folder / "site.toml"
    path.write_text(to_toml({"lines": lines, "readers": readers}), encoding="utf-8")
    return path
