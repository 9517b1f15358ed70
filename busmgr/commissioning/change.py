"""Giving a reader a new address or speed, and making sure that it took."""

from collections.abc import Awaitable, Callable
from typing import Any

import anyio

from busmgr.bus import Bus
from busmgr.commissioning import Progress, quietly
from busmgr.commissioning.address_search import SEVERAL, AddressSearch, Finding
from busmgr.commissioning.scan import find_text_reader
from busmgr.errors import (
    LOST_REPLY,
    BusmgrError,
    LinkError,
    OutcomeUnknownError,
    ReaderError,
    ReplyTimeoutError,
    UnsupportedError,
)
from busmgr.readers import Reader
from busmgr.readers.models import find_model
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import find_toolkit

# Long enough for a reader that restarts to apply its change.
_RESTART = 1.0


class Change:
    """One reader on an open bus with no handles. Without `address`, it must be the only one."""

    def __init__(
        self,
        bus: Bus,
        model: type[Reader],
        address: int | None,
        progress: Progress = quietly,
        key_file: str | None = None,
    ) -> None:
        self._bus, self._model, self._address, self._progress = bus, model, address, progress
        self._key_file = key_file
        self.toolkit = find_toolkit(model)

    async def set_address(self, new: int, serial_number: bytes | None = None) -> Finding:
        """With `serial_number`, only that reader obeys, whoever shares its address."""
        becomes = addressed_model(self._model)
        reader = await self._locate(by_serial_number=serial_number is not None)
        if reader is not None and reader.unaddressed and becomes is self._model:
            raise UnsupportedError(
                "this firmware answers to every address; keep it alone on its line, with none"
            )
        if becomes is self._model and (holder := await self._look(becomes, new)):
            same = (
                holder.serial_number == serial_number if reader is None else reader.address == new
            )
            if same:
                return holder
            raise BusmgrError(f"address {new} is taken by another reader; nothing was changed")
        old = self._address if reader is None else reader.address
        failure = await self._tell(
            old, lambda handle: self.toolkit.set_address(handle, new, serial_number)
        )
        found = await self._await(becomes, new, _RESTART, f"looking for it at address {new}")
        if found and not found.several and serial_number in (None, found.serial_number):
            return found
        if found:
            raise OutcomeUnknownError(
                f"another reader moved to address {new} as well, or instead; run busmgr scan"
            )
        if reader is None:
            raise ReplyTimeoutError(
                f"no reader took address {new}; check the serial number and the speed"
            )
        raise await self._not_taken(old, f"address {new}", failure)

    async def set_baudrate(
        self, new: int, wait: float, stored: Callable[[], object] = lambda: None
    ) -> Finding:
        """If the reader must be power-cycled, call `stored` and give that `wait` seconds."""
        bus, old = self._bus, self._bus.baudrate
        if not bus.can_set_baudrate:
            raise UnsupportedError(
                "a raw gateway cannot follow a change of speed; use rfc2217:// if it offers that, "
                "or connect the reader to a local adapter"
            )
        reader = await self._locate()
        assert reader is not None
        if new == old:
            return reader
        await Probe(bus).set_baudrate(new)  # a port that cannot must say so before the reader hears
        bus.set_baudrate(old)
        address = None if reader.unaddressed else reader.address
        failure = await self._tell(address, lambda handle: self.toolkit.set_baudrate(handle, new))
        pending = self.toolkit.speed_needs_restart and failure is None
        if pending:
            stored()
        bus.set_baudrate(new)
        seconds = wait if pending else _RESTART
        if found := await self._await(self._model, address, seconds, f"listening at {new} baud"):
            return found
        if pending:
            raise OutcomeUnknownError(
                f"{new} baud is stored, but the reader has not answered at it yet; "
                f"power-cycle it, then check with busmgr scan --baudrate {new}"
            )
        bus.set_baudrate(old)
        if self.toolkit.speed_needs_restart and not isinstance(failure, ReaderError):
            raise OutcomeUnknownError(f"{new} baud may or may not be stored; try again: {failure}")
        raise await self._not_taken(address, f"{new} baud", failure)

    async def _locate(self, by_serial_number: bool = False) -> Finding | None:
        """The one reader that is meant, so that a change need never be broadcast to others."""
        speed = self._bus.baudrate
        probe = Probe(self._bus)
        other = None if self.toolkit.obeys_noise else await find_text_reader(probe, speed)
        if other:
            name = other.model.model
            raise BusmgrError(f"the reader on this line is an {name}; use --model {name}")
        if by_serial_number:
            return None
        search = AddressSearch(probe, self.toolkit, self._model, self._progress)
        if self._address is None:
            found = await search.find_all(thorough=True)
        else:
            found = list(filter(None, [await search.at(self._address)]))
        where = "" if self._address is None else f" at address {self._address}"
        if not found:
            raise ReplyTimeoutError(
                f"no {self._model.model} answers{where} at {speed} baud; find it with busmgr scan"
            )
        if found[0].several:
            raise BusmgrError(f"{SEVERAL}{where}; connect them one at a time")
        if len(found) > 1:
            listed = ", ".join(str(each.address) for each in found if each.address is not None)
            raise BusmgrError(f"{SEVERAL}, at {listed}; choose one with --address")
        if self._address is not None and not found[0].unaddressed:
            return await self._unless_it_ignores_addresses(found[0])
        return found[0]

    async def _unless_it_ignores_addresses(self, reader: Finding) -> Finding:
        anyone = await self._look(self._model, None)
        return anyone if anyone and anyone.unaddressed and not anyone.several else reader

    async def _tell(
        self, address: int | None, order: Callable[[Any], Awaitable[None]]
    ) -> BusmgrError | None:
        """Neither a lost reply nor a refusal, which may be a neighbour's, settles anything."""
        address = address if self._model.addresses else None
        handle = self.toolkit.handle(self._model, self._bus, address, self._key_file)
        try:
            await order(handle)
        except LinkError:
            raise  # the order was never given
        except (*LOST_REPLY, OutcomeUnknownError, ReaderError) as error:
            return error
        finally:
            handle.detach()
        return None

    async def _look(self, model: type[Reader], address: int | None) -> Finding | None:
        probe = Probe(self._bus)
        if model.addresses:
            await probe.ask(b"")  # let the replies to a broadcast die down
        return await AddressSearch(probe, find_toolkit(model), model).at(address)

    async def _await(
        self, model: type[Reader], address: int | None, seconds: float, doing: str
    ) -> Finding | None:
        started = anyio.current_time()
        while not (found := await self._look(model, address)):
            if (waited := anyio.current_time() - started) >= seconds:
                return None
            self._progress(doing, int(waited), max(1, int(seconds)))
        return found

    async def _not_taken(
        self, address: int | None, wanted: str, failure: BusmgrError | None
    ) -> BusmgrError:
        if await self._look(self._model, address):
            why = "" if failure is None else f": {failure}"
            return BusmgrError(f"the reader did not take {wanted}, and answers as before{why}")
        return OutcomeUnknownError(
            f"the reader answers neither at {wanted} nor as before; "
            "power-cycle it, then find it with busmgr scan"
        )


def addressed_model(model: type[Reader]) -> type[Reader]:
    """What a reader of this model is once it has an address."""
    name = find_toolkit(model).addressed_as
    becomes = model if name is None else find_model(name)
    if not becomes.addresses:
        raise ValueError(f"the {model.model} has no address; it must be alone on its line")
    return becomes
