"""Searching a line for readers of unknown make, speed and address."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing

from busmgr.commissioning import Progress, quietly
from busmgr.commissioning.address_search import AddressSearch, Finding
from busmgr.errors import LineDownError, UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.probe import Probe, SkimStep
from busmgr.readers.toolkit import Heard, Toolkit, all_toolkits, find_toolkit

_COMMON_SPEEDS = (9600, 19200, 115200, 38400, 57600)
_BABBLE = 200
# Outlasts a reader's byte timeout, after which it drops what it took for the start of a frame.
_RESYNC = SkimStep(b"", 0.035)

Job = tuple[Toolkit, int]


def speeds_of(model: type[Reader]) -> list[int]:
    """The likeliest first."""
    ordered = dict.fromkeys((model.factory_baudrate, *_COMMON_SPEEDS, *model.baudrates))
    return [speed for speed in ordered if speed in model.baudrates]


async def try_speed(probe: Probe, baudrate: int) -> bool:
    """Change the port's speed. Returns whether the adapter can run at it."""
    try:
        await probe.set_baudrate(baudrate)
    except LineDownError:
        return False
    return True


async def find_text_reader(
    probe: Probe, baudrate: int | None, progress: Progress = quietly
) -> Finding | None:
    """A reader of text commands, which would obey letters in other vendors' frames.

    Without `baudrate` it is sought at every speed, and the port's speed is left changed.
    """
    garbled = None
    jobs = _jobs([toolkit for toolkit in all_toolkits() if toolkit.obeys_noise], baudrate)
    for done, (toolkit, speed) in enumerate(jobs):
        progress(f"{toolkit.models[0].model} at {speed}", done, len(jobs))
        if await try_speed(probe, speed) and (
            found := await AddressSearch(probe, toolkit).find_all(thorough=False)
        ):
            if not found[0].several:
                return found[0]
            garbled = garbled or found[0]  # one at another speed can sound the same
    return garbled


class Scan:
    """Narrow it with a speed and a model; widen it with addresses beyond the likely ones."""

    def __init__(
        self,
        probe: Probe,
        *,
        baudrate: int | None = None,
        model: type[Reader] | None = None,
        also: Sequence[int] = (),
        progress: Progress = quietly,
        note: Callable[[str], object] = lambda message: None,
    ) -> None:
        self._probe, self._baudrate, self._model, self._also = probe, baudrate, model, also
        self._progress = progress
        self._tell = note
        self._told: set[str] = set()
        self._found: dict[Toolkit, list[Finding]] = {}
        self._searched: set[Job] = set()
        self._ignore_speed: set[Toolkit] = set()

    async def findings(self) -> AsyncIterator[Finding]:
        """Each as soon as it is certain. Some may be of another model than the one asked for."""
        toolkits = all_toolkits() if self._model is None else [find_toolkit(self._model)]
        if text_reader := await find_text_reader(self._probe, self._baudrate, self._progress):
            yield text_reader
            name = text_reader.model.model
            self._note(f"An {name} acts on bytes in other makes' frames, so none were sent.")
            return
        jobs = _jobs([toolkit for toolkit in toolkits if not toolkit.obeys_noise], self._baudrate)
        async with aclosing(self._worth_searching(jobs)) as searches:
            async for job, thorough in searches:
                async for finding in self._search(*job, thorough):
                    yield finding
                    if not finding.model.addresses:
                        return  # it must be alone, and others' frames would only confuse it

    async def _worth_searching(self, jobs: list[Job]) -> AsyncGenerator[tuple[Job, bool], None]:
        """The likeliest first, each with whether to try addresses after a silent roll call."""
        if self._baudrate:  # with one speed there is time for everything
            for job in self._counted(jobs):
                yield job, job[0].mixes or not self._found
            return
        at_factory_speed = [job for job in jobs if job[1] == job[0].models[0].factory_baudrate]
        for job in self._counted(at_factory_speed):
            if await self._answers_at_once(*job):
                yield job, False
        for speed in dict.fromkeys(speed for _, speed in jobs):
            here = [job for job in jobs if job[1] == speed and self._is_open(job)]
            self._progress(f"every model at {speed}", len(self._searched), len(jobs))
            for toolkit in await self._audible([toolkit for toolkit, _ in here], speed):
                yield (toolkit, speed), False
        for toolkit, speed in self._counted(jobs):
            if self._worth_a_sweep(toolkit, speed) and await self._use_speed(speed):
                search = AddressSearch(self._probe, toolkit, self._model, self._progress)
                if await search.anyone_at_an_address(self._also):
                    yield (toolkit, speed), True

    def _counted(self, jobs: list[Job]) -> Iterator[Job]:
        for done, (toolkit, speed) in enumerate(jobs):
            self._progress(f"{toolkit.models[0].model} at {speed}", done, len(jobs))
            yield toolkit, speed

    def _is_open(self, job: Job) -> bool:
        return job not in self._searched and job[0] not in self._ignore_speed

    async def _answers_at_once(self, toolkit: Toolkit, speed: int) -> bool:
        """A first look. It decides the order, and so the speed shown on a port that ignores it."""
        if not (steps := toolkit.quick_roll_call(speed)):
            return True
        if not await self._use_speed(speed):
            return False
        heard = await self._probe.skim(
            (step for step in steps if not step.wait), toolkit.extra_patience
        )
        return Heard(junk=len(heard)).garbled  # a few bytes may be another make's NAK

    async def _audible(self, toolkits: list[Toolkit], speed: int) -> list[Toolkit]:
        """Leave out those whose readers are certainly silent at this speed."""
        if not toolkits or not await self._use_speed(speed):
            return []
        calls = {kit: steps for kit in toolkits if (steps := kit.quick_roll_call(speed))}

        async def heard(*kits: Toolkit) -> bool:
            # The slowest go first, so that the others' turns count towards their wait.
            order = sorted(kits, key=lambda kit: -kit.extra_patience)
            steps = [step for kit in order for step in (_RESYNC, *calls[kit])][1:]
            owed = (kit.extra_patience - n * _RESYNC.wait for n, kit in enumerate(reversed(order)))
            return bool(await self._probe.skim(steps, max(owed)))

        if len(calls) > 1 and not await heard(*calls):
            return [kit for kit in toolkits if kit not in calls]
        return [kit for kit in toolkits if kit not in calls or await heard(kit)]

    def _worth_a_sweep(self, toolkit: Toolkit, speed: int) -> bool:
        """After a silent roll call: beside makes that it can mix with, or if none answers."""
        if not self._found:
            return True
        speeds = {
            each.baudrate for kit, found in self._found.items() if kit.mixes for each in found
        }
        return toolkit not in self._found and toolkit.mixes and speed in speeds

    async def _use_speed(self, speed: int) -> bool:
        if not (possible := await try_speed(self._probe, speed)):
            self._note(f"The adapter cannot run at {speed} baud, so that speed was left out.")
        return possible

    async def _search(self, toolkit: Toolkit, speed: int, thorough: bool) -> AsyncIterator[Finding]:
        self._searched.add((toolkit, speed))
        if not await self._use_speed(speed):
            return
        # The pause also lets every reader give up on the last protocol's frames.
        if len(await self._probe.ask(b"")) > _BABBLE:
            self._note("The line is never quiet: look for a second master, or missing bias.")
            return
        search = AddressSearch(self._probe, toolkit, self._model, self._progress)
        try:
            if (known := self._found.get(toolkit)) and await search.at(known[0].address):
                self._ignore_speed.add(toolkit)
                self._note(
                    "The same reader answers at several speeds, as on a port that ignores speed; "
                    "the likeliest is shown."
                )
                return
            async for finding in search.findings(thorough=thorough, also=self._also):
                self._found.setdefault(toolkit, []).append(finding)
                yield finding
        except UnsupportedError:  # an installed toolkit that only decodes
            if self._model is not None:
                raise

    def _note(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self._tell(message)


def _jobs(toolkits: Iterable[Toolkit], baudrate: int | None) -> list[Job]:
    """Every protocol at its likeliest speed, then at its next likeliest, and so on."""
    ranked = [
        (0 if baudrate else rank, (toolkit, speed))
        for toolkit in toolkits
        for rank, speed in enumerate(speeds_of(toolkit.models[0]))
        if baudrate in (None, speed)
    ]
    return [job for _, job in sorted(ranked, key=lambda each: each[0])]
