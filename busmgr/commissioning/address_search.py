"""Finding every reader of one protocol at the line's present speed."""

import math
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, replace

from busmgr.commissioning import Progress, quietly
from busmgr.readers import Reader
from busmgr.readers.probe import Probe, SkimStep
from busmgr.readers.toolkit import Answer, Heard, Toolkit

SEVERAL = "several readers answer here"

# A sweep moves on this soon after each request. Most readers have begun to answer by then, and
# whatever a slower one sends later has the addresses before it asked again at leisure.
_SWEEP_WAIT = 0.025
# How far a skim may have gone past an address by the time that such a reader is heard.
_SKIM_OVERRUN = 8
_TRIES = 3
# Most lines use these addresses alone, so one lost reply must not hide a reader there.
_ASKED_TWICE = range(1, 33)
_NEIGHBOURHOOD = 8


@dataclass(frozen=True, slots=True)
class Finding:
    """A reader, or with `several` a place where more than one answers."""

    model: type[Reader]
    baudrate: int
    address: int | None
    version: str | None = None
    serial_number: bytes | None = None
    several: bool = False
    unaddressed: bool = False
    """Whether it obeys every request, and so must be alone on its line."""


class AddressSearch:
    """A roll call, and then each likely address in turn."""

    def __init__(
        self,
        probe: Probe,
        toolkit: Toolkit,
        model: type[Reader] | None = None,
        progress: Progress = quietly,
    ) -> None:
        """`model` is what to call a reader whose version does not say."""
        self._probe = probe
        self._toolkit = toolkit
        self._model = model if model is not None and model in toolkit.models else toolkit.models[0]
        self._progress = progress
        self._found: dict[int, Finding] = {}
        self._may_skim = bool(toolkit.quick_roll_call(probe.bus.baudrate))

    async def find_all(self, *, thorough: bool) -> list[Finding]:
        """All of `findings` at once, in the order of their addresses."""
        found = [finding async for finding in self.findings(thorough=thorough)]
        return sorted(found, key=lambda finding: (finding.address is None, finding.address))

    async def findings(self, *, thorough: bool, also: Iterable[int] = ()) -> AsyncIterator[Finding]:
        """`thorough` tries the addresses even after a silent roll call, as a collision can be."""
        roll = await self._toolkit.roll_call(self._probe)
        if first := await self._lone_answer(roll):
            yield first
        roll = await self._repeat_roll_call(roll)
        if roll.unaddressed and not first:
            answer = roll.answers[0] if len(roll.answers) == 1 else None
            yield replace(self._finding(answer), unaddressed=True)
        elif roll.answers or roll.garbled or thorough:
            for finding in await self._try_addresses(roll, also):
                if first is None or finding.address != first.address:
                    yield finding

    async def anyone_at_an_address(self, also: Iterable[int] = ()) -> bool:
        """Whether a search of the addresses could find anything. False is quick, and certain."""
        steps = self._toolkit.quick_roll_call(self._probe.bus.baudrate)
        if any(step.wait for step in steps):  # in time slots, no collision can have hidden anyone
            return await self._skim(_ASKED_TWICE)
        return await self._skim(dict.fromkeys([*self._toolkit.likely_addresses(), *also]))

    async def _lone_answer(self, roll: Heard) -> Finding | None:
        """The commonest case, made sure of at once so that it need not wait for the search."""
        if len(roll.answers) != 1 or roll.garbled or roll.unaddressed:
            return None
        if (address := roll.answers[0].address) is None:
            address = await self._first_to_answer()
        if address is None or address not in self._model.addresses:
            return None
        if finding := await self.at(address):
            self._found[address] = finding
        return finding

    async def _first_to_answer(self) -> int | None:
        """The address behind an answer that did not give one, if it is quick to find."""
        latest: deque[int] = deque(maxlen=_SKIM_OVERRUN)

        def noted(address: int) -> int:
            latest.append(address)
            return address

        if self._may_skim and await self._skim(map(noted, self._toolkit.likely_addresses())):
            for address in reversed(latest):
                request = self._toolkit.greeting(address)
                heard = self._toolkit.answers_in(await self._probe.ask(request, _SWEEP_WAIT))
                if heard.answers:
                    return heard.answers[0].address
        return None

    async def _try_addresses(self, roll: Heard, also: Iterable[int]) -> list[Finding]:
        certain = set(self._found)
        self._may_skim &= len(roll.answers) <= 1 and not roll.garbled
        leads = [answer.address for answer in roll.answers if answer.address is not None]
        if len(set(leads)) == len(roll.answers) > 1 and not roll.garbled:
            # Several distinct replies, all intact: asking each again would add only time.
            named = ((each.address, each) for each in roll.answers if each.version)
            self._found |= {at: self._finding(each) for at, each in named if at is not None}
        if roll.complete:
            await self._look_closer(set(leads) - certain)
            await self._look_closer(await self._sweep(_ASKED_TWICE))
        if not roll.complete or self._found.keys() - leads:
            likely = self._toolkit.likely_addresses()
            await self._sweep_outwards([*leads, *likely, *also, *_ASKED_TWICE])
            await self._look_closer(set(leads) - self._found.keys())
        for address in sorted(self._found.keys() - certain):
            self._found[address] = await self._with_serial_number(address, self._found[address])
        findings = [self._found[address] for address in sorted(self._found)]
        return findings + await self._unexplained(roll, findings)

    async def at(self, address: int | None) -> Finding | None:
        """Whatever answers to one address, or with None to a roll call."""
        finding = await self._ask(address)
        if finding is None or address is None:
            return finding
        return await self._with_serial_number(address, finding)

    async def _repeat_roll_call(self, first: Heard) -> Heard:
        """Once more, unless a sweep will follow a clear answer, or the model is always alone."""
        clear = first.answers and not (first.garbled or first.complete)
        if clear or not self._model.addresses:
            return first
        second = await self._toolkit.roll_call(self._probe)
        if second.unaddressed and second.answers:
            return second
        fresh = [answer for answer in second.answers if answer not in first.answers]
        return Heard(
            [*first.answers, *fresh],
            min(first.junk, second.junk),  # a collision happens every time, and noise does not
            first.complete and second.complete,
            first.unaddressed and (second.unaddressed or bool(first.answers)),
        )

    async def _sweep_outwards(self, addresses: list[int]) -> None:
        """Readers are numbered in runs, so go on near each that is found, and retry the gaps."""
        asked: set[int] = set()
        while addresses:
            await self._look_closer(await self._sweep(addresses))
            asked.update(addresses)
            addresses = sorted(self._near_those_found(_NEIGHBOURHOOD) - asked)
        await self._look_closer(await self._sweep(sorted(self._near_those_found(1))))

    def _near_those_found(self, reach: int) -> set[int]:
        return {found + step for found in self._found for step in range(-reach, reach + 1)}

    async def _sweep(self, addresses: Sequence[int]) -> set[int]:
        """Ask each address briefly. Returns those that need a closer look."""
        probe, toolkit = self._probe, self._toolkit
        valid = self._model.addresses
        if not (addresses := [a for a in addresses if a in valid and a not in self._found]):
            return set()
        if not await self._skim(addresses):
            return set()
        self._may_skim = False
        patience = probe.patience + toolkit.extra_patience
        lag = math.ceil(patience / _SWEEP_WAIT)
        asked: list[int] = []
        doubtful: set[int] = set()

        for done, address in enumerate(addresses):
            self._report("asking each address", done, len(addresses))
            if address not in self._found:
                asked.append(address)
                request, until = toolkit.greeting(address), toolkit.is_answered
                data = await probe.ask(request, _SWEEP_WAIT, until=until, linger=False)
                doubtful |= await self._weigh(toolkit.answers_in(data), asked[-lag:])
        stragglers = toolkit.answers_in(await probe.ask(b"", patience))
        if stragglers.answers:
            doubtful.add(asked[-1])  # the second of two twins, perhaps
        return doubtful | await self._weigh(stragglers, asked[-lag:])

    async def _skim(self, addresses: Iterable[int]) -> bool:
        """False if all of these are silent."""
        if not self._may_skim:
            return True
        self._report("asking each address", 0, 1)
        valid = (address for address in addresses if address in self._model.addresses)
        steps = (SkimStep(self._toolkit.greeting(address)) for address in valid)
        return bool(await self._probe.skim(steps, self._toolkit.extra_patience))

    async def _weigh(self, heard: Heard, recent: list[int]) -> set[int]:
        """Note a plain answer from the latest address, or return the addresses in doubt."""
        latest, senders = recent[-1], [answer.address for answer in heard.answers]
        named = {sender for sender in senders if sender is not None}
        if heard.garbled:
            return set(recent) | named
        if senders == [latest]:
            self._found[latest] = self._finding(heard.answers[0])
        elif senders == [None] and (finding := await self._ask(latest)):
            self._found[latest] = finding
        elif senders:  # a late reply, which may also have drowned the latest request
            return set(recent if None in senders else [latest]) | named
        return set()

    async def _look_closer(self, addresses: set[int]) -> None:
        for done, address in enumerate(sorted(addresses)):
            self._report("looking closer", done, len(addresses))
            if finding := await self._ask(address):
                self._found[address] = finding

    async def _ask(self, address: int | None) -> Finding | None:
        anyone = address is None or address in self._model.broadcast_addresses
        answers: list[Answer] = []
        crowded = 0
        for attempt in range(_TRIES):
            heard = await self._toolkit.call(self._probe, address)
            own = [each for each in heard.answers if anyone or each.address in (address, None)]
            if len(own) == 1:
                answer = own[0] if address is None else replace(own[0], address=address)
                return replace(self._finding(answer), unaddressed=heard.unaddressed)
            answers += own
            crowded += bool(own) or heard.garbled
            if attempt and not crowded:
                return None
        if crowded < _TRIES - 1:
            return None
        version = answers[0].version if answers else None
        return replace(self._finding(Answer(address, version)), version=None, several=True)

    async def _with_serial_number(self, address: int, finding: Finding) -> Finding:
        """Twins at one address can send their version in perfect step, but not this."""
        for _ in range(0 if finding.several else _TRIES):
            heard = await self._toolkit.ask_serial_number(self._probe, address)
            if heard is None or not (heard.answers or heard.garbled):
                return finding
            if len(heard.answers) == 1:
                return replace(finding, serial_number=heard.answers[0].serial_number)
        return replace(finding, version=None, several=True)

    async def _unexplained(self, roll: Heard, findings: list[Finding]) -> list[Finding]:
        """What the roll call heard, and no address accounts for."""
        expected = max(len(roll.answers), 2 if roll.garbled and not roll.answers else 0)
        if any(finding.several for finding in findings) or len(findings) >= expected:
            return []
        if expected > 1:
            return [self._finding(None)]
        usual, *others = self._model.broadcast_addresses
        for broadcast in usual, *others:
            if finding := await self._ask(broadcast):
                address = None if broadcast == usual else broadcast
                return [replace(finding, address=address, unaddressed=False)]
        return []

    def _finding(self, answer: Answer | None) -> Finding:
        baudrate = self._probe.bus.baudrate
        if answer is None:
            return Finding(self._model, baudrate, None, several=True)
        model = self._toolkit.model_of(answer.version) or self._model
        return Finding(model, baudrate, answer.address, answer.version)

    def _report(self, doing: str, done: int, total: int) -> None:
        names = "/".join(model.model for model in self._toolkit.models)
        self._progress(f"{names} at {self._probe.bus.baudrate}: {doing}", done, total)
