"""How fast a configured line should be, and why a reader on it does not answer."""

from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import anyio

from busmgr.bus import Bus
from busmgr.commissioning.address_search import SEVERAL, AddressSearch
from busmgr.commissioning.scan import find_text_reader, speeds_of, try_speed
from busmgr.errors import BusmgrError, LineDownError, LinkError, UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import Heard, Toolkit, find_toolkit

Cause = Literal["port", "model", "collision", "echo", "speed", "address", "noise", "silence", "key"]

# Assumed, since no manual gives them: a reader's time to answer, and a way through the adapter.
_REACTION = 0.002
_ADAPTER_DELAY = 0.001
_BATCHING_ADAPTER_DELAY = 0.016
_GATEWAY_DELAY = 0.01

_COLLISION = (
    f"{SEVERAL}, or noise spoils every reply; give each an address of its own, "
    "and check the termination"
)


def estimate_round(
    bus: Bus, readers: Iterable[Reader], keys: Mapping[str, Mapping[str, object]] | None = None
) -> float | None:
    """Seconds to poll each reader's empty field once. None if a driver does not give its cost.

    `keys` has the readers' config keys, by their names.
    """
    settings = bus.line.settings
    delay = _ADAPTER_DELAY if settings.low_latency else _BATCHING_ADAPTER_DELAY
    turn = settings.gap + _REACTION + (_GATEWAY_DELAY if bus.is_gateway else delay)
    total = 0.0
    for reader in readers:
        try:
            cost = find_toolkit(type(reader)).poll_cost_with((keys or {}).get(reader.name, {}))
        except UnsupportedError:
            return None
        if cost is None:
            return None
        total += cost.size * settings.character_time + cost.turns * turn + cost.search_time
    return total


@dataclass(frozen=True, slots=True)
class Verdict:
    """A reader's version and the seconds it took to give it, or what is wrong."""

    reader: str
    version: str | None = None
    latency: float | None = None
    cause: Cause | None = None
    advice: str | None = None


async def examine(bus: Bus, readers: Mapping[str, Reader]) -> AsyncGenerator[Verdict, None]:
    """Open the bus and try each reader."""
    untried = dict(readers)
    try:
        async with bus:
            async for verdict in _Examination(bus, readers).verdicts():
                del untried[verdict.reader]
                yield verdict
    except LineDownError as error:
        for name in untried:
            yield Verdict(name, cause="port", advice=str(error.args[0]))


async def _greet(name: str, reader: Reader) -> Verdict:
    await reader.version()  # the first call also sets the reader up
    started = anyio.current_time()
    return Verdict(name, await reader.version(), anyio.current_time() - started)


class _Examination:
    def __init__(self, bus: Bus, readers: Mapping[str, Reader]) -> None:
        self._bus = bus
        self._probe = Probe(bus)
        self._speed = bus.baudrate
        self._readers = readers
        self._searched_other_speeds = False
        self._present: dict[str, set[int]] = {}
        """The addresses that answer, for each protocol that has been searched."""
        self._why_no_frames: str | None = None
        """Why no frame may be sent."""

    async def verdicts(self) -> AsyncIterator[Verdict]:
        await self._rule_out_text_readers(self._speed)
        for name, reader in self._readers.items():
            if self._why_no_frames is not None:
                yield Verdict(name, cause="model", advice=self._why_no_frames)
                continue
            try:
                greeted = await _greet(name, reader)
                flaw = await self._hidden_flaw(reader)
                yield greeted if flaw is None else replace(greeted, cause=flaw[0], advice=flaw[1])
            except LineDownError:
                raise
            except LinkError as error:
                yield Verdict(name, cause="key", advice=str(error.args[0]))
            except BusmgrError as error:
                cause, advice = await self._explain(reader, error)
                yield Verdict(name, cause=cause, advice=advice)

    async def _hidden_flaw(self, reader: Reader) -> tuple[Cause, str] | None:
        """What may leave a version intact, and yet spoil polls or open the wrong door."""
        found = None
        with suppress(UnsupportedError):
            search = AddressSearch(self._probe, find_toolkit(type(reader)), type(reader))
            found = await search.at(reader.address)
        return self._denied_echo() or (
            ("collision", _COLLISION) if found and found.several else None
        )

    def _denied_echo(self) -> tuple[Cause, str] | None:
        if self._probe.echoes and self._bus.line.settings.echo == "off":
            return "echo", 'the adapter hears its own requests; remove echo = "off" from the line'
        return None

    async def _rule_out_text_readers(self, speed: int | None) -> None:
        found = await find_text_reader(self._probe, speed)
        await try_speed(self._probe, self._speed)
        if found and not any(type(reader) is found.model for reader in self._readers.values()):
            self._why_no_frames = (
                f"an {found.model.model} answers at {found.baudrate} baud, and would act on other "
                "makes' frames; configure it as that, or give it an address with busmgr set-address"
            )

    async def _explain(self, reader: Reader, error: BusmgrError) -> tuple[Cause, str]:
        # What is heard at first may be only a late reply.
        noisy = Heard(junk=len(await self._probe.ask(b"") and await self._probe.ask(b""))).garbled
        try:
            toolkit = find_toolkit(type(reader))
            if not noisy and (explanation := await self._seek(toolkit, reader)):
                return explanation
        except UnsupportedError:
            return "noise" if noisy else "silence", str(error.args[0])
        if noisy:
            return "noise", (
                "bytes come that nobody asked for; check the bias resistors, the A/B polarity "
                "and the ground wire, and look for a second master"
            )
        adapter = (
            "only the adapter's echo comes back, so the adapter works; "
            if self._probe.echoes
            else "nothing comes back; "
        )
        advice = f"{adapter}check the reader's power, the A/B polarity and the model"
        if not self._bus.can_set_baudrate:
            advice += f", and that the gateway and the reader both run at {self._speed} baud"
        return "silence", advice

    async def _seek(self, toolkit: Toolkit, reader: Reader) -> tuple[Cause, str] | None:
        """Look for it here with more patience, then at other speeds and other addresses."""
        search = AddressSearch(self._probe, toolkit, type(reader))
        found = await search.at(reader.address)
        if found and (echo := self._denied_echo()):
            return echo
        if found and not found.several:
            return "noise", (
                "it answers, but late or not every time; check the termination, "
                "and any packet_timeout, allowance or echo in the config"
            )
        if elsewhere := await self._try_speeds(search, reader):
            return elsewhere
        if found:
            return "collision", _COLLISION
        if reader.protocol not in self._present:
            findings = await search.find_all(thorough=False)
            self._present[reader.protocol] = {f.address for f in findings if f.address is not None}
        taken = {
            each.address for each in self._readers.values() if each.protocol == reader.protocol
        }
        if strangers := ", ".join(map(str, sorted(self._present[reader.protocol] - taken))):
            return "address", f"nothing answers there, but the config lacks a reader at {strangers}"
        if self._present[reader.protocol]:
            return "silence", "others on the line answer; check this one's power and its own wires"
        return None

    async def _try_speeds(self, search: AddressSearch, reader: Reader) -> tuple[Cause, str] | None:
        if not self._bus.can_set_baudrate:
            return None
        if not self._searched_other_speeds:
            self._searched_other_speeds = True
            await self._rule_out_text_readers(None)
        if self._why_no_frames is not None:
            return "model", self._why_no_frames
        try:
            for speed in speeds_of(type(reader)):
                if speed == self._speed or not await try_speed(self._probe, speed):
                    continue
                if (found := await search.at(reader.address)) and not found.several:
                    return "speed", (
                        f"it answers at {speed} baud, not {self._speed}; "
                        "change the line's baudrate, or use busmgr set-baudrate"
                    )
        finally:
            await try_speed(self._probe, self._speed)
        return None
