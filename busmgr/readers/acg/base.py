"""The part of the handle that is about the reader itself: its settings, keys and port."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeVar, cast

from busmgr.bus import Exchange
from busmgr.cards import Family, Key
from busmgr.errors import (
    LOST_REPLY,
    CorruptReplyError,
    OutcomeUnknownError,
    ReaderError,
    UnsupportedError,
)
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues, frames, registers
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.exchange import Ask
from busmgr.readers.acg.keys import DesKey, full_key
from busmgr.readers.acg.link import Link
from busmgr.readers.acg.registers import TAG_TYPE_BITS, Configuration, Flag, Register
from busmgr.readers.acg.status import Status
from busmgr.readers.command import Command
from busmgr.readers.handle import Colour, Reader

T = TypeVar("T")

station_id = fields.byte("address", 1, frames.BROADCAST - 1)

_baudrate = fields.choice("baudrate", {speed: n for n, speed in enumerate(registers.BAUDRATES)})
_BY_SLOT, _TRIPLE, _ENCRYPT = 0b001, 0b010, 0b100
_PORT_FRAME = 0x80
_RESET_ATTEMPTS = 3
_SILENCES_TO_BELIEVE = 3
_OWN_METHODS = {Register.STATION_ID: "set_address", Register.BAUDRATE: "set_baudrate"}
_FORMAT_REGISTERS = Register.PROTOCOL, Register.PROTOCOL_2, Register.PROTOCOL_3
# What shapes replies, and how long they take.
_READ_AT_START = (
    *_FORMAT_REGISTERS,
    Register.GUARD_TIME,
    Register.TAG_TYPES,
    Register.RESET_OFF_TIME,
    Register.RESET_RECOVERY_TIME,
    *registers.SELECTION_TIMEOUTS,
)


class _Override(NamedTuple):
    """A setting that the reader forgets at a restart."""

    command: AcgCommand[None]
    values: tuple[int, ...]
    apply: Callable[[Configuration], Configuration]


class AcgBase(Reader):
    protocol = "acg"
    factory_baudrate = 9600
    baudrates = registers.BAUDRATES

    _link: Link
    _ignores_unknown_registers = False

    # System

    async def version(self) -> str:
        return await self._call(c.GET_VERSION)

    async def device_id(self) -> bytes:
        """The five bytes that the factory gave this module."""
        return bytes([await self.read_register(address) for address in registers.DEVICE_ID])

    async def read_address(self) -> int:
        """The station ID in force."""
        wait = dialogues.slot_time(self._link.station or frames.BROADCAST, self.bus.baudrate)
        return await self._call(c.GET_ID.slower(wait))

    async def reset(self) -> None:
        """Restart the reader: stored settings take effect, and all others are dropped."""
        async with self._hold():
            await self._ready()
            self._overrides.clear()
            await self._restart()
            await self._ready()

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Store a new speed, restart the reader, and follow it with the port.

        A gateway or a shared line cannot follow, so there it is refused without `force`.
        """
        code, bus, old = _baudrate(baudrate)[0], self.bus, self.bus.baudrate
        if baudrate != old and not force:
            self._require_alone("set_baudrate")
            if bus.is_gateway:
                problem = "a gateway cannot follow; pass force=True, then set its speed as well"
                raise self._here(UnsupportedError(problem), "set_baudrate")
        follows = not (bus.is_gateway or bus._neighbours(self._station))
        async with self._hold():
            if follows:
                # A port that cannot run at the new speed must say so before the reader is told.
                bus.set_baudrate(baudrate)
                bus.set_baudrate(old)
            await self._store_once(Register.BAUDRATE, code, f"run at {baudrate} baud")
            if follows:
                await self._restart_until(lambda: self._greet_at(baudrate), f"{baudrate} baud")
            elif baudrate != old:
                await self._restart()
                cure = "bring the rest of the line to that speed, then reopen it"
                self._station.log.warning(
                    "speed changed", reader=self.name, baudrate=baudrate, next=cure
                )

    # Stored settings, which take effect at the next `reset()` or power-up

    async def configuration(self) -> Configuration:
        """Every stored setting."""
        return Configuration({item: await self.read_register(item) for item in Register})

    async def read_register(self, register: Register | int) -> int:
        return await self._call(c.READ_REGISTER, register)

    async def write_register(self, register: Register | int, value: int) -> None:
        """Store a register, or a byte of your own at 0x80 to 0xEF.

        Refuses what is read-only or reserved, and what would cut this handle off from the reader.
        """
        registers.check_writable(register)
        c.WRITE_REGISTER.encode((register, value))
        if method := _OWN_METHODS.get(cast(Register, register)):
            raise ValueError(f"this register must be changed with {method}(), which follows it")
        if register == Register.PROTOCOL:
            self._check_mode(Flag.BINARY.read(value))
        async with self._hold():
            if register == Register.PROTOCOL_3:
                changes = value ^ await self.read_register(register)
                if changes & registers.INTERNAL_BITS_OF_PROTOCOL_3:
                    raise ValueError("bits 3 to 5 of PROTOCOL_3 are internal, and must not change")
            await self._store(c.WRITE_REGISTER, register, value)

    async def write_flag(self, flag: Flag, value: int = True) -> None:
        """Store one flag, and leave the rest of its register as it is."""
        _check_flag(flag, value)
        if flag is Flag.BINARY:
            self._check_mode(value)
        async with self._hold():
            contents = await self.read_register(flag.register)
            await self.write_register(flag.register, flag.write(contents, value))

    # Live settings, which last until `reset()`. The handle puts them back after a power cut.

    async def set_flag(self, flag: Flag, value: int = True) -> None:
        _check_flag(flag, value)
        if flag not in registers.LIVE_FLAGS:
            raise ValueError(f"{flag.name} must be stored with write_flag(), then reset()")
        values = registers.LIVE_FLAGS[flag], value
        await self._override(flag, c.SET_FLAG, values, lambda now: now.changed(flag, value))

    async def set_register(self, register: Register, value: int) -> None:
        if not isinstance(register, Register) or register not in registers.LIVE_REGISTERS:
            live = ", ".join(item.name for item in registers.LIVE_REGISTERS)
            raise ValueError(f"register must be one of Register's {live}, not {register!r}")
        values = registers.LIVE_REGISTERS[register], value
        await self._override(
            register, c.SET_REGISTER, values, lambda now: now.changed(register, value)
        )

    async def set_tag_type(self, family: Family | Literal["all"]) -> None:
        """Look for one type of card only, which makes an empty poll three times as quick."""
        await self._change_tag_types(c.SET_TAG_TYPE, family, lambda _, bits: bits)

    async def include_tag_type(self, family: Family) -> None:
        await self._change_tag_types(c.INCLUDE_TAG_TYPE, family, lambda old, bits: old | bits)

    async def exclude_tag_type(self, family: Family) -> None:
        await self._change_tag_types(c.EXCLUDE_TAG_TYPE, family, lambda old, bits: old & ~bits)

    # The field and the user port

    async def set_antenna(self, on: bool) -> None:
        """Switch the field. The next poll or card command switches it on again."""
        await self._call(c.ANTENNA_ON if on else c.ANTENNA_OFF)

    async def reset_field(self, off_for: float = 0.01, recovery: float = 0.037) -> None:
        """Cut the field, then give cards time to wake. Each time is up to 0.255 seconds."""
        c.RESET_FIELD.encode((off_for, recovery))
        multiplier = self._link.configuration[Flag.RECOVERY_MULTIPLIER] + 1
        await self._call(c.RESET_FIELD.slower(off_for + multiplier * recovery), off_for, recovery)

    async def port(self) -> bool:
        """Whether the user port is high."""
        return bool(await self._call(c.READ_PORT))

    async def set_port(self, high: bool) -> None:
        await self._call(c.WRITE_PORT, high)

    async def exchange_on_port(self, data: int) -> int:
        """Send seven bits as a serial frame on the user port, and return the seven that answer."""
        fields.byte("data", 0, _PORT_FRAME - 1)(data)
        answer = await self._call(c.PORT_FRAME, _PORT_FRAME | data)
        if answer in (Status.COLLISION, Status.FAILURE) and not self._link.marks_errors:
            problem = OutcomeUnknownError(
                f"0x{answer:02X} is either the answer or the error {chr(answer)}; "
                "store Flag.FRAME_VERSION_2 and reset, and the reader will say which"
            )
            raise self._here(problem, c.PORT_FRAME.name)
        return answer & ~_PORT_FRAME

    # Keys

    async def store_key(self, slot: int, key: Key) -> None:
        """Keep a MIFARE key in one of 32 slots. It can then serve as key A or as key B."""
        await self._call(c.STORE_KEY, slot, key)

    async def store_des_key(self, slot: int, key: DesKey) -> None:
        """Keep a key for DESFire, `encrypt` and `decrypt` in one of 32 further slots."""
        await self._call(c.STORE_DES_KEY, slot, key)

    async def encrypt(self, block: bytes, key: DesKey | int, *, triple: bool = True) -> bytes:
        """Encrypt 8 bytes with a key, or with a slot's. Without `triple`, only its first half."""
        return await self._des(_ENCRYPT, block, key, triple)

    async def decrypt(self, block: bytes, key: DesKey | int, *, triple: bool = True) -> bytes:
        return await self._des(0, block, key, triple)

    async def _des(self, option: int, block: bytes, key: DesKey | int, triple: bool) -> bytes:
        if isinstance(key, int):
            option, secret = option | _BY_SLOT, c.slot(key)
        else:
            secret = full_key(key)
            triple = triple and len(bytes(key)) == len(secret)
            secret = secret if triple else secret[:8]
        return await self._call(c.DES, option | _TRIPLE * bool(triple), secret, block)

    def _check_mode(self, binary: int) -> None:
        if binary == self._link.is_ascii:
            raise ValueError("the mode must be changed with use_binary_mode() or use_ascii_mode()")

    async def _change_tag_types(
        self, table: dict[str, AcgCommand[None]], family: str, combine: Callable[[int, int], int]
    ) -> None:
        fields.choice("family", dict.fromkeys(table, 0))(family)
        bits = TAG_TYPE_BITS.get(cast(Family, family), sum(TAG_TYPE_BITS.values()))

        def apply(now: Configuration) -> Configuration:
            return now.changed(Register.TAG_TYPES, combine(now[Register.TAG_TYPES], bits))

        await self._override(table[family].code, table[family], (), apply)

    async def _override(
        self,
        setting: object,
        command: AcgCommand[None],
        values: tuple[int, ...],
        apply: Callable[[Configuration], Configuration],
    ) -> None:
        await self._call(command, *values)
        self._overrides.pop(setting, None)  # they are put back in the order last made
        self._overrides[setting] = _Override(command, values, apply)
        self._adopt(apply(self._link.configuration))

    def _adopt(self, configuration: Configuration) -> None:
        self._link.configure(configuration)
        self._require_gap(configuration.guard_time)

    async def _store(self, command: AcgCommand[None], register: int, value: int) -> None:
        await self._call(command, register, value)
        # The reply repeats the value, and this one is also the letter that says "failed".
        in_doubt = value == Status.FAILURE and not self._link.marks_errors
        if in_doubt and await self.read_register(register) != value:
            raise self._here(Status.error_for(Status.FAILURE), command.name)

    async def _store_once(self, register: Register, value: int, effect: str) -> None:
        """Store a setting that changes how the reader is reached."""
        try:
            await self._store(c.WRITE_REGISTER.once(), register, value)
        except OutcomeUnknownError as error:
            cure = f"call this again, or after its next restart the reader may {effect}"
            error.args = (f"{error.args[0]}; {cure}",)
            raise

    async def _restart(self) -> None:
        try:
            await self._station.run(dialogues.Restart(self._link))
        finally:
            self._reinitialise()

    async def _restart_until(self, greet: Callable[[], Awaitable[object]], where: str) -> None:
        """A reset is not acknowledged, so the proof is that the reader answers in its new way."""
        for _ in range(_RESET_ATTEMPTS):
            with suppress(*LOST_REPLY):
                await self._restart()
            self._station.health.fenced()  # a fence would go where the reader no longer is
            with suppress(*LOST_REPLY):
                await greet()
                return
            self._station.health.fenced()
        problem = OutcomeUnknownError(
            f"the change is stored, but the reader does not answer at {where}; "
            "power-cycle it, and look for it there"
        )
        raise self._here(problem, c.RESET.name)

    async def _greet(self, link: Link) -> None:
        await self._station.run(Ask(link, c.GET_VERSION))

    async def _greet_at(self, baudrate: int) -> None:
        old = self.bus.baudrate
        self.bus.set_baudrate(baudrate)
        try:
            await self._greet(self._link)
        except LOST_REPLY:
            self.bus.set_baudrate(old)
            raise

    async def _converse(self, exchange: Exchange[T]) -> T:
        await self._ready()
        return await self._station.run(exchange)

    def _setup(self) -> None:
        self._overrides: dict[object, _Override] = {}
        self._adopt(Configuration())

    def _exchange(self, command: Command[T], arguments: bytes) -> Exchange[T]:
        return Ask(self._link, cast("AcgCommand[T]", command), arguments)

    def _fence(self) -> Exchange[Any]:
        return Ask(self._link, c.GET_VERSION)

    async def _show(self, colour: Colour) -> None:
        # Without the flag, which any restart clears, the next command would change the colour.
        take_over = c.SET_FLAG, bytes([registers.LIVE_FLAGS[Flag.MANUAL_LED], True])
        await self._converse(Ask(self._link, c.SET_LED[colour], prelude=take_over))

    async def _probe(self) -> None:
        await self._run(c.GET_VERSION)

    async def _initialise(self) -> None:
        await self._probe()  # the reply shows the frame version, and whether the line echoes
        stored = Configuration()
        for register in _READ_AT_START:
            read = self._read_twice if register in _FORMAT_REGISTERS else self._try_to_read
            if (value := await read(register)) is not None:
                stored = stored.changed(register, value)
        for override in self._overrides.values():
            stored = override.apply(stored)
        self._adopt(stored)
        await self._refresh()

    async def _read_twice(self, register: Register) -> int | None:
        """Any stray byte can pass for a register, and a wrong format would spoil every UID."""
        value = await self._try_to_read(register)
        if value != await self._try_to_read(register):
            problem = CorruptReplyError(
                "two reads of a register differ; check the wiring for noise"
            )
            raise self._here(problem, c.READ_REGISTER.name)
        return value

    async def _try_to_read(self, register: Register) -> int | None:
        """Older firmware lacks some registers, and refuses them or stays silent try after try."""
        for _ in range(1 if self._ignores_unknown_registers else _SILENCES_TO_BELIEVE):
            try:
                value = await self._run(c.READ_REGISTER, register)
            except ReaderError:
                return None
            except LOST_REPLY:
                await self._probe()
                continue
            # In these two, either letter would have reserved bits set.
            is_letter = value in (Status.OUT_OF_RANGE, Status.UNKNOWN_COMMAND)
            refused = is_letter and register in (Register.TAG_TYPES, Register.PROTOCOL_3)
            return None if refused else value
        self._ignores_unknown_registers = True
        return None

    async def _refresh(self) -> bool:
        for command, values, _ in list(self._overrides.values()):
            with suppress(ReaderError):
                await self._run(command, *values)
        return False


def _check_flag(flag: Flag, value: int) -> None:
    if not isinstance(flag, Flag):
        raise ValueError(f"flag must be a member of Flag, not {flag!r}")
    flag.write(0, value)
