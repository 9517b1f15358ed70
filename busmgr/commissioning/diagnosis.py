"""How fast a configured line should be, and why a reader on it does not answer."""

from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import anyio

from busmgr.bus import Bus
from busmgr.commissioning.census import SEVERAL, Census
from busmgr.commissioning.scan import find_easily_upset, speeds_of, tune
from busmgr.errors import BusmgrError, LineDownError, UnsupportedError
from busmgr.readers import Reader
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import Heard, Toolkit, find_toolkit

Cause = Literal["port", "model", "collision", "echo", "speed", "address", "noise", "silence"]

# Assumed, since no manual gives them: a reader's time to answer, and a way through the adapter.
_REACTION = 0.002
_ADAPTER_DELAY = 0.001
_BATCHING_ADAPTER_DELAY = 0.016
_GATEWAY_DELAY = 0.01


def estimate_round(bus: Bus, readers: Iterable[Reader]) -> float | None:
    """Seconds to poll each reader's empty field once. None if a driver does not give its cost."""
    settings = bus._scheduler.settings
    delay = _ADAPTER_DELAY if settings.low_latency else _BATCHING_ADAPTER_DELAY
    turn = settings.gap + _REACTION + (_GATEWAY_DELAY if bus.is_gateway else delay)
    total = 0.0
    for reader in readers:
        try:
            cost = find_toolkit(type(reader)).poll_cost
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
    """Open the bus and try each reader. The handles are used up."""
    untried = dict(readers)
    for reader in readers.values():
        reader.detach()  # a probe needs the line to itself
    try:
        async with bus:
            async for verdict in _Examination(bus, readers).verdicts():
                del untried[verdict.reader]
                yield verdict
    except LineDownError as error:
        for name in untried:
            yield Verdict(name, cause="port", advice=str(error.args[0]))


class _Examination:
    def __init__(self, bus: Bus, readers: Mapping[str, Reader]) -> None:
        self._bus = bus
        self._speed = bus.baudrate
        self._readers = readers
        self._searched_other_speeds = False
        self._present: dict[str, set[int]] = {}
        """The addresses that answer, for each protocol that has been searched."""
        self._upset: str | None = None
        """Why no frame may be sent."""

    async def verdicts(self) -> AsyncIterator[Verdict]:
        with Probe(self._bus) as probe:
            await self._rule_out_the_easily_upset(probe, self._speed)
        for name, reader in self._readers.items():
            if self._upset is not None:
                yield Verdict(name, cause="model", advice=self._upset)
                continue
            if await self._denies_an_echo(reader):
                advice = 'the adapter hears its own requests; remove echo = "off" from the line'
                yield Verdict(name, cause="echo", advice=advice)
                continue
            try:
                yield await self._greet(name, reader)
            except LineDownError:
                raise
            except BusmgrError as error:
                with Probe(self._bus) as probe:
                    cause, advice = await self._explain(probe, reader, error)
                yield Verdict(name, cause=cause, advice=advice)

    async def _denies_an_echo(self, reader: Reader) -> bool:
        """Some commands would still work, so a version that comes proves nothing."""
        if self._bus._scheduler.settings.echo != "off":
            return False
        with Probe(self._bus) as probe, suppress(UnsupportedError):
            await find_toolkit(type(reader)).call(probe, reader.address)
        return probe.echoes

    async def _greet(self, name: str, configured: Reader) -> Verdict:
        own = configured._station.timing
        reader = type(configured)(
            self._bus,
            configured.address,
            name=name,
            packet_timeout=own.packet_timeout,
            byte_timeout=own.byte_timeout,
            retries=own.retries,
        )
        try:
            await reader.version()  # the first call also sets the reader up
            started = anyio.current_time()
            return Verdict(name, await reader.version(), anyio.current_time() - started)
        finally:
            reader.detach()

    async def _rule_out_the_easily_upset(self, probe: Probe, speed: int | None) -> None:
        found = await find_easily_upset(probe, speed)
        tune(probe, self._speed)
        if found and not any(type(reader) is found.model for reader in self._readers.values()):
            self._upset = (
                f"an {found.model.model} answers at {found.baudrate} baud, and would act on other "
                "makes' frames; configure it as that, or give it an address with busmgr set-address"
            )

    async def _explain(self, probe: Probe, reader: Reader, error: BusmgrError) -> tuple[Cause, str]:
        # What is heard at first may be only a late reply.
        noisy = Heard(junk=len(await probe.ask(b"") and await probe.ask(b""))).garbled
        try:
            toolkit = find_toolkit(type(reader))
            if not noisy and (explanation := await self._seek(probe, toolkit, reader)):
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
            if probe.echoes
            else "nothing comes back; "
        )
        return "silence", f"{adapter}check the reader's power, the A/B polarity and the model"

    async def _seek(
        self, probe: Probe, toolkit: Toolkit, reader: Reader
    ) -> tuple[Cause, str] | None:
        """Look for it here with more patience, then at other speeds and other addresses."""
        census = Census(probe, toolkit, type(reader))
        if found := await census.at(reader.address):
            if found.several:
                return "collision", (
                    f"{SEVERAL}, or noise spoils every reply; give each an address of its own, "
                    "and check the termination"
                )
            return "noise", (
                "it answers, but late or not every time; check the termination, "
                "and any packet_timeout, allowance or echo in the config"
            )
        if not self._bus.is_gateway and (
            elsewhere := await self._try_speeds(probe, census, reader)
        ):
            return elsewhere
        if reader.protocol not in self._present:
            findings = await census.take(thorough=False)
            self._present[reader.protocol] = {f.address for f in findings if f.address is not None}
        taken = {
            each.address for each in self._readers.values() if each.protocol == reader.protocol
        }
        if strangers := ", ".join(map(str, sorted(self._present[reader.protocol] - taken))):
            return "address", f"nothing answers there, but the config lacks a reader at {strangers}"
        if self._present[reader.protocol]:
            return "silence", "others on the line answer; check this one's power and its own wires"
        return None

    async def _try_speeds(
        self, probe: Probe, census: Census, reader: Reader
    ) -> tuple[Cause, str] | None:
        if not self._searched_other_speeds:
            self._searched_other_speeds = True
            await self._rule_out_the_easily_upset(probe, None)
        if self._upset is not None:
            return "model", self._upset
        try:
            for speed in speeds_of(type(reader)):
                if speed != self._speed and tune(probe, speed) and await census.at(reader.address):
                    return "speed", (
                        f"it answers at {speed} baud, not {self._speed}; "
                        "change the line's baudrate, or use busmgr set-baudrate"
                    )
        finally:
            tune(probe, self._speed)
        return None
