"""The simulated reader's two modes, its settings and its own commands."""

import asyncio
import math
import struct
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Literal

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from busmgr.readers import Reader
from busmgr.readers.acg import (
    AcgDual,
    AcgDualAscii,
    Configuration,
    DesKey,
    Flag,
    Register,
    Status,
    frames,
    registers,
    requests,
)
from busmgr.readers.acg.dialogues import slot_time
from busmgr.readers.acg.keys import full_key
from busmgr.sim.cards.base import CardError, Failure
from busmgr.sim.reader import SimReader
from busmgr.sim.readers.acg import timings
from busmgr.sim.readers.acg.desfire import DesfireCommands
from busmgr.sim.readers.acg.radio import Radio
from busmgr.sim.readers.acg.replies import Handlers, RefusalError, Reply, within
from busmgr.sim.readers.arguments import unpack

_VERSION, _STOPPED = Reply(b"Dual 2.2"), Reply(b"S")
_RESET_TIME, _SWEEP_TIME = 0.0132, 0.06
_MOST_WAITING = 32
_TAG_LETTERS = {b"a": 1, b"b": 2, b"s": 4}
_LIVE_FLAGS = {number: flag for flag, number in registers.LIVE_FLAGS.items()}
_LIVE_REGISTERS = {number: register for register, number in registers.LIVE_REGISTERS.items()}
_STATUS = {
    Failure.SILENT: Status.NO_TAG,
    Failure.WRONG_KEY: Status.AUTHENTICATION,
    Failure.UNAUTHENTICATED: Status.FAILURE,
    Failure.DENIED: Status.FAILURE,
    Failure.NOT_A_VALUE: Status.NOT_A_VALUE,
}


class SimAcgDual(SimReader):
    """An ACG Dual 2.2 that starts in binary mode. Its `eeprom` decides the mode at each restart.

    Args:
        device_time: The least that any command takes.
        stored: Flags and registers that differ from the factory's.
        empty_list: How the tag list reports an empty field: as a count of 0, or as `N`.
        idle_stop: The answer to `.` in ASCII mode when there is nothing to stop.
        atqa_order: The byte order of the ATQA under ReqA extended ID.
        reports_collisions: Whether select answers `C` to several cards, or picks one.
        compares_read_back: Whether a write that reads back differently is answered `F`.
        needs_high_speed_select: Whether DESFire commands fail after a plain select.
        slow_search: None takes the manual's times, True its worst for each search, and False
            only `device_time`.
        needs_pcb: Whether a card ignores a transfer that is a bare APDU, as a real one would.
        radio_errors: Error letters, such as "CF", with which the next selects are answered.
        mishears: In ASCII mode, starts of requests that will each arrive once as something else.
    """

    handle: ClassVar[type[Reader]] = AcgDual
    factory_address = 1

    def __init__(
        self,
        address: int | None = None,
        *,
        baudrate: int | None = None,
        device_time: float = 0.002,
        stored: Mapping[Flag | Register, int] | None = None,
        empty_list: Literal["count", "N"] = "count",
        idle_stop: Literal["?", "S", ""] = "?",
        atqa_order: Literal["little", "big"] = "little",
        reports_collisions: bool = False,
        compares_read_back: bool = True,
        needs_high_speed_select: bool = False,
        slow_search: bool | None = None,
        needs_pcb: bool = False,
        radio_errors: str = "",
        mishears: Mapping[bytes, bytes] | None = None,
    ) -> None:
        super().__init__(address, baudrate=baudrate, device_time=device_time)
        self.empty_list = empty_list
        self.idle_stop = idle_stop
        self.atqa_order = atqa_order
        self.reports_collisions = reports_collisions
        self.compares_read_back = compares_read_back
        self.needs_high_speed_select = needs_high_speed_select
        self.slow_search = slow_search
        self.needs_pcb = needs_pcb
        self.radio_errors = radio_errors
        self.mishears = dict(mishears or {})
        self.inputs = [False]
        """The user port, as `port` has it. It is one pin, so `outputs` is the same list."""
        self.outputs = self.inputs
        settings = Configuration().changed(Register.STATION_ID, self.address)
        for setting, value in {Flag.BINARY: self.handle is AcgDual, **(stored or {})}.items():
            settings = settings.changed(setting, value)
        self.eeprom = bytearray(b"SIM%c\0" % self.address).ljust(registers.USER_DATA.stop, b"\0")
        for register, value in settings.registers.items():
            self.eeprom[register] = value
        self.port_answer: int | None = None
        """What answers a serial frame on the user port, if anything does."""
        self._speed_is_stored = False
        self._sweeper: asyncio.TimerHandle | None = None
        self._radio = Radio(self)
        self._desfire = DesfireCommands(self, self._radio)
        self._handlers = self._command_table() | self._radio.handlers() | self._desfire.handlers()
        self._load_settings()

    @property
    def port(self) -> int:
        """The level of the user port, 0 or 1. Set it to play a contact."""
        return int(self.inputs[0])

    @port.setter
    def port(self, level: int) -> None:
        self.inputs[0] = bool(level)

    # Starting up

    def _load_settings(self) -> None:
        self.settings = Configuration({item: self.eeprom[item] for item in Register})
        """Those in force."""
        self.address = self.settings[Register.STATION_ID]
        if self._speed_is_stored:
            self.baudrate = self.settings.baudrate
        self.reading = bool(self.settings[Flag.AUTO_START] and not self.settings[Flag.BINARY])
        """Whether it is in continuous read."""
        self.port = 0
        self._typed = b""
        self._done_at: deque[float] = deque([-math.inf], maxlen=_MOST_WAITING)
        self._shown_at: dict[Reply, float] = {}
        self._radio.boot()

    def _boot(self) -> None:
        self._load_settings()
        if self.line is not None and self.line.host is not None:
            wait = max(0.0, self._booted_at - self._now())
            if not (self.settings[Flag.BINARY] or self.settings[Flag.NO_STARTUP_MESSAGE]):
                self._send(_VERSION.line(), wait, of_command=False)
            self._schedule_sweep(wait)

    def _host_connected(self) -> None:
        if not self._speed_is_stored and self.baudrate in registers.BAUDRATES:
            self.eeprom[Register.BAUDRATE] = registers.BAUDRATES.index(self.baudrate)
        self._schedule_sweep()

    def _reset(self) -> list[Reply]:
        self.power_cycle(boot_time=_RESET_TIME)
        return []

    # Hearing and answering

    def _hear(self, data: bytes) -> None:
        if self.settings[Flag.BINARY]:
            for frame in self._frames(data, frames.STX, frames.parse):
                if frame.station in (self.address, frames.BROADCAST):
                    self._obey(requests.read_binary(frame.data))
            return
        cuts = self.power_cuts
        for at in range(len(data)):
            if self.power_cuts == cuts:
                self._hear_character(data[at : at + 1])

    def _hear_character(self, character: bytes) -> None:
        if not self.reading:
            self._typed += character
            self._typed = self.mishears.pop(self._typed, self._typed)
            if parsed := requests.parse_ascii(self._typed, self._radio.block_size):
                self._typed = b""
                self._obey(parsed[0])
        elif character == b"!":
            self._obey(requests.read_binary(character))
        elif character == b"." or not self.settings[Flag.NOISY_ENVIRONMENT]:
            self._obey(requests.read_binary(b"."))

    def _obey(self, request: requests.Request) -> None:
        command = request.command
        if len(self._done_at) == _MOST_WAITING and self._done_at[0] > self._now():
            return  # its buffer is full
        if not self._accept(command.name if command else "unknown"):
            return
        code = command.code if command else b""
        replies = self._outcome(code, request.arguments)
        if code != b"h":
            self._radio.prepared_speed = None
        if not replies:
            return
        if not (self.settings[Flag.MANUAL_LED] or (command and command.name == "Set LED")):
            self.led = "red" if replies[-1].failed else "green"
        wait = max(self.device_time, self._time_for(code, request.arguments, replies[-1]))
        self._done_at.append(max(self._now(), self._done_at[-1]) + wait)
        if not self.settings[Flag.BINARY]:
            self._send(b"".join(reply.line() for reply in replies), wait)
        elif code == b"g":
            self._send(replies[0].frame(1), slot_time(self.address - 1, self.baudrate or 9600))
        else:
            version = 1 + self.settings[Flag.FRAME_VERSION_2]
            self._send(b"".join(reply.frame(version) for reply in replies), wait)

    def _time_for(self, code: bytes, arguments: bytes, reply: Reply) -> float:
        if self.slow_search is False:
            return 0
        if not (code in (b"s", b"c", b"m") or (code == b"h" and arguments < b"\x10")):
            return timings.command_time(code, arguments, self.settings, reply.failed)
        is_list = code == b"m" and not arguments
        is_empty = reply.failed and reply.letters[0] == Status.NO_TAG
        found = None if is_empty or is_list else self._radio.family or "iso14443a"
        return timings.search_time(code, self.settings, found, bool(self.slow_search))

    def _outcome(self, code: bytes, arguments: bytes) -> list[Reply]:
        try:
            layout, handler = self._handlers[code]
            outcome = handler(*unpack(layout, arguments))
        except RefusalError as refusal:
            outcome = refusal.reply
        except CardError as error:
            outcome = RefusalError(_STATUS[error.failure]).reply
        except (KeyError, ValueError, struct.error):
            outcome = RefusalError(Status.UNKNOWN_COMMAND).reply
        if isinstance(outcome, bytes):
            return [Reply(data=outcome)]
        return outcome if isinstance(outcome, list) else [outcome]

    def _command_table(self) -> Handlers:
        table: Handlers = {
            b"v": ("", lambda: _VERSION),
            b"g": ("", lambda: bytes([self.address])),
            b"x": ("", self._reset),
            b"c": ("", self._start_reading),
            b".": ("", self._stop_reading),
            b"!": ("", self._test_reading),
            b"ds": ("B*", self._des),
            b"pr": ("", lambda: bytes([self.port])),
            b"pw": ("B", self._write_port),
            b"pon": ("", partial(self._switch_field, b"P", True)),
            b"poff": ("", partial(self._switch_field, b"P", False)),
            b"y": ("2x", partial(self._switch_field, b"Y", False, True)),
            b"rp": ("B", lambda at: bytes([self.eeprom[within(at, range(len(self.eeprom)))]])),
            b"wp": ("BB", self._write_eeprom),
            b"of": ("BB", partial(self._set, _LIVE_FLAGS)),
            b"og": ("BB", partial(self._set, _LIVE_REGISTERS)),
            b"wm": ("B6s", self._store_key),
            b"wf": ("B16s", self._store_key),
            b"ot": ("", partial(self._set_tag_types, b"ot", 0, 7)),
        }
        for code, colour in (b"dg", "green"), (b"dr", "red"), (b"dn", "off"):
            table[code] = "", partial(self._set_led, code, colour)
        for letter, bit in _TAG_LETTERS.items():
            for start, keep, add in (b"o", 0, bit), (b"o+", 7, bit), (b"o-", ~bit, 0):
                table[start + letter] = "", partial(self._set_tag_types, start + letter, keep, add)
        return table

    # Continuous read

    def _start_reading(self) -> list[Reply]:
        if self.settings[Flag.BINARY]:
            return self._radio.sweep()[:1] or [RefusalError(Status.NO_TAG).reply]
        self.reading, self._shown_at = True, {}
        self._schedule_sweep()
        return []

    def _stop_reading(self) -> list[Reply]:
        was_reading, self.reading = self.reading, False
        if was_reading or self.idle_stop == "S":
            return [_STOPPED]
        return [RefusalError(Status.UNKNOWN_COMMAND).reply] if self.idle_stop else []

    def _test_reading(self) -> Reply:
        if self.settings[Flag.BINARY]:
            raise RefusalError(Status.UNKNOWN_COMMAND)
        return Reply(b"!" if self.reading else b"F")

    def _schedule_sweep(self, wait: float = 0) -> None:
        if self._sweeper is not None:
            self._sweeper.cancel()
        self._sweeper = self._later(wait + _SWEEP_TIME, self._sweep) if self.reading else None

    def _sweep(self) -> None:
        if not (self.reading and self.powered) or self.line is None or self.line.host is None:
            return
        now, pause = self._now(), self.settings[Register.SINGLE_SHOT_TIMEOUT]
        quiet_for = (
            (math.inf if pause == 0xFF else pause / 10) if self.settings[Flag.SINGLE_SHOT] else 0
        )
        shown_at, self._shown_at, sent_by = self._shown_at, {}, now
        for seen in self._radio.sweep():
            if seen in shown_at and now - shown_at[seen] < quiet_for:
                self._shown_at[seen] = shown_at[seen]
            else:
                self._shown_at[seen] = now
                sent_by = self._send(seen.line(), 0, of_command=False)
        self._schedule_sweep(sent_by - now)

    # The reader's own commands

    def _set_led(self, code: bytes, colour: str) -> Reply:
        self.led = colour
        return Reply(code.upper())

    def _switch_field(self, answer: bytes, *states: bool) -> Reply:
        for on in states:
            self.field.switch(on)
        return Reply(answer)

    def _write_port(self, state: int) -> bytes:
        if state < 0x80:
            self.port = within(state, range(2))
            return bytes([state])
        if self.port_answer is None:
            raise RefusalError(Status.FAILURE)
        return bytes([self.port_answer])

    def _write_eeprom(self, address: int, value: int) -> bytes:
        self.eeprom[within(address, range(Register.STATION_ID, len(self.eeprom)))] = value
        self._speed_is_stored |= address == Register.BAUDRATE
        return bytes([value])

    def _set(self, table: Mapping[int, Flag | Register], number: int, value: int) -> bytes:
        try:
            self.settings = self.settings.changed(table[number], value)
        except (KeyError, ValueError):
            raise RefusalError(Status.OUT_OF_RANGE) from None
        return bytes([value])

    def _set_tag_types(self, code: bytes, keep: int, add: int) -> Reply:
        types = self.settings[Register.TAG_TYPES] & keep | add
        self.settings = self.settings.changed(Register.TAG_TYPES, types)
        return Reply(code.upper())

    def _store_key(self, slot: int, key: bytes) -> bytes:
        if len(key) == 6:
            self._radio.stored_keys[within(slot, range(32))] = key
        else:
            self._desfire.stored_keys[within(slot, range(32))] = DesKey(key)
        return key

    def _des(self, option: int, rest: bytes) -> bytes:
        by_slot, triple, encrypt = (option >> bit & 1 for bit in range(3))
        given, block = struct.unpack(f"{1 if by_slot else 8 << triple}s8s", rest)
        key = full_key(
            self._desfire.stored_keys[within(given[0], range(32))] if by_slot else DesKey(given)
        )
        cipher = Cipher(TripleDES(key + key[:8] if triple else key[:8] * 3), modes.ECB())
        return (cipher.encryptor() if encrypt else cipher.decryptor()).update(block)


class SimAcgDualAscii(SimAcgDual):
    """The same reader as it leaves the factory: in ASCII mode, and already in continuous read."""

    handle = AcgDualAscii
