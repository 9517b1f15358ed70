"""Searching a line for readers of unknown make, speed and address."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence

from busmgr.commissioning import Progress, quietly
from busmgr.commissioning.address_search import AddressSearch, Finding
from busmgr.errors import LineDownError, UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import Toolkit, all_toolkits, find_toolkit

_COMMON_SPEEDS = (9600, 19200, 115200, 38400, 57600)
_BABBLE = 200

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


async def find_easily_upset(
    probe: Probe, baudrate: int | None, progress: Progress = quietly
) -> Finding | None:
    """A reader that would act on bytes in other vendors' frames, at one speed or at any.

    The port's speed is left changed.
    """
    garbled = None
    jobs = _jobs([toolkit for toolkit in all_toolkits() if toolkit.obeys_noise], baudrate)
    for done, (toolkit, speed) in enumerate(jobs):
        progress(f"{toolkit.models[0].model} at {speed}", done, len(jobs))
        if await try_speed(probe, speed) and (
            found := await AddressSearch(probe, toolkit).take(thorough=False)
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

    async def findings(self) -> AsyncIterator[Finding]:
        """Each as soon as it is certain. Some may be of another model than the one asked for."""
        toolkits = all_toolkits() if self._model is None else [find_toolkit(self._model)]
        if upset := await find_easily_upset(self._probe, self._baudrate, self._progress):
            yield upset
            self._note(
                f"An {upset.model.model} acts on bytes in other makes' frames, so none were sent."
            )
            return
        jobs = _jobs([toolkit for toolkit in toolkits if not toolkit.obeys_noise], self._baudrate)
        # With one speed there is time to try every address; with all, roll calls come first.
        for thorough in [True] if self._baudrate else [False, True]:
            for done, (toolkit, speed) in enumerate(jobs):
                if thorough and not self._baudrate and not self._worth_a_sweep(toolkit, speed):
                    continue
                self._progress(f"{toolkit.models[0].model} at {speed}", done, len(jobs))
                for finding in await self._search(toolkit, speed, thorough):
                    yield finding
                    if not finding.model.addresses:
                        return  # it must be alone, and others' frames would only confuse it

    def _worth_a_sweep(self, toolkit: Toolkit, speed: int) -> bool:
        """After a silent roll call: where other makes have answered, or if none has anywhere."""
        speeds = {finding.baudrate for found in self._found.values() for finding in found}
        return toolkit not in self._found and (not speeds or speed in speeds)

    async def _search(self, toolkit: Toolkit, speed: int, thorough: bool) -> list[Finding]:
        probe, known = self._probe, self._found.get(toolkit, [])
        if not await try_speed(probe, speed):
            self._note(f"The adapter cannot run at {speed} baud, so that speed was left out.")
            return []
        # The pause also lets every reader give up on the last protocol's frames.
        if len(await probe.ask(b"")) > _BABBLE:
            self._note("The line is never quiet: look for a second master, or missing bias.")
            return []
        search = AddressSearch(probe, toolkit, self._model, self._progress)
        try:
            if known and await search.at(known[0].address):
                self._note(
                    "The same reader answers at several speeds, as on a port that ignores speed; "
                    "the likeliest is shown."
                )
                return []
            found = await search.take(thorough=thorough, also=self._also)
        except UnsupportedError:
            if self._model is not None:
                raise
            return []  # an installed toolkit that only decodes
        if found:
            self._found[toolkit] = known + found
        return found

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
