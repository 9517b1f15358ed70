"""An OSDP reader with a keypad, a display, an LED, a buzzer, inputs and outputs."""

import struct
from collections import deque
from functools import partial
from typing import Self

from busmgr.readers import Reader
from busmgr.readers.osdp import Function, Nak, Osdp, formats, frames
from busmgr.readers.osdp import commands as c
from busmgr.readers.osdp.commands import ACK, Action, Code, Reply
from busmgr.readers.osdp.frames import Frame
from busmgr.readers.osdp.keys import ChannelKey
from busmgr.readers.osdp.results import Settings, TransferFlag
from busmgr.sim.cards.base import SimCard
from busmgr.sim.reader import HISTORY, SimReader
from busmgr.sim.readers.osdp.link import ReaderLink, nak
from busmgr.sim.readers.osdp.quirks import Quirk
from busmgr.sim.readers.osdp.timed import Timed

VENDOR = b"SIM"
_MOST_REPORTS = 256
_KEYS = "0123456789*#ABCDEFGH"
_KEY_CODES = bytes.maketrans(b"*#", b"\x7f\r")
_LONGEST_FRAME = 512


class SimOsdp(SimReader):
    """Without a key it talks plain. In install mode it also opens a session with the default key.

    `led` is the name of any of OSDP's colours: of a blinking LED, the first.
    """

    handle = Osdp
    _excuse: tuple[str | None, int, int | None]
    """To which command and how often it gives which NAK, or with None BUSY."""

    def __init__(
        self,
        address: int | None = None,
        *,
        key: ChannelKey | None = None,
        install_mode: bool = False,
        inputs: int = 4,
        outputs: int = 4,
        quirks: Quirk = Quirk.NONE,
        serial_number: int | None = None,
        baudrate: int | None = None,
        device_time: float = 0.002,
    ) -> None:
        super().__init__(address, baudrate=baudrate, device_time=device_time)
        self.serial_number = 1000 + self.address if serial_number is None else serial_number
        self.inputs = [False] * inputs
        self.outputs = [False] * outputs
        self.tamper = False
        self.text = ""
        self.file = b""
        """The latest that has arrived whole."""
        self.transfer_flags: int = TransferFlag.INTERLEAVE
        """What FTSTAT allows between the pieces of a file."""
        self.obeyed: deque[str] = deque(maxlen=HISTORY)
        """Those of `commands` that it carried out, which repeats are not."""
        self._quirks = quirks
        self._link = ReaderLink(key, install_mode, quirks, self._obey)
        self._reports: deque[Reply] = deque(maxlen=_MOST_REPORTS)
        self._led = Timed("off", partial(setattr, self, "led"))
        self._outputs = [Timed(False, partial(self.outputs.__setitem__, n)) for n in range(outputs)]
        self._boot()

    @classmethod
    def like(cls, reader: Reader) -> Self:
        """One at the handle's address, with the handle's key."""
        assert isinstance(reader, Osdp)
        address = None if reader.address in reader.broadcast_addresses else reader.address
        return cls(address, key=reader.driver.link.key)

    @property
    def key(self) -> ChannelKey | None:
        """The key that it has now."""
        return self._link.key

    @property
    def secure(self) -> bool:
        """Whether it is in a session."""
        return self._link.session is not None

    @property
    def handshakes(self) -> int:
        """How many challenges it has answered."""
        return self._link.handshakes

    # What happens at the door

    def present(self, card: SimCard) -> None:
        """Put a card in the field. Its UID is reported once."""
        if card not in self.field.cards:
            self.read_card(card.uid)
        super().present(card)

    def read_card(self, data: bytes, bits: int | None = None) -> None:
        """Report any bits as a card: by default, all those of `data`."""
        if Quirk.CARDS_AS_TEXT in self._quirks:
            text = data.hex().upper().encode()
            self._report(Code.FMT, bytes([0, 0, len(text) + 2]) + text)
        else:
            count = 8 * len(data) if bits is None else bits
            self._report(Code.RAW, struct.pack("<BBH", 0, bits is not None, count) + data)

    def read_wiegand(self, facility: int, number: int, bits: int = 26) -> None:
        """Report a card of 26, 34, 35 or 37 bits."""
        self.read_card(formats.wiegand(facility, number, bits), bits)

    def press(self, keys: str) -> None:
        """Type digits, `*`, `#`, and the function keys A to H."""
        if not set(keys) <= set(_KEYS):
            raise ValueError("a keypad has the digits, *, # and A to H")
        if Quirk.KEYS_AS_CARDS in self._quirks:
            for value in map(_KEYS.index, keys):
                self._report(Code.RAW, bytes([0, 1, 8, 0, (~value << 4 | value) & 0xFF]))
            return
        for some in [keys] if Quirk.KEYS_GATHERED in self._quirks else keys:
            self._report(Code.KEYPAD, bytes([0, len(some)]) + some.encode().translate(_KEY_CODES))

    def set_input(self, number: int, active: bool) -> None:
        """Close or open a contact."""
        self.inputs[number] = active
        self._report(Code.ISTATR, bytes(self.inputs))

    def set_tamper(self, active: bool) -> None:
        """Take it off the wall, or put it back."""
        self.tamper = active
        self._report(Code.LSTATR, bytes([active, 0]))

    def be_busy(self, times: int, command: str | None = None) -> None:
        """Say BUSY to so many frames: of any command, or of the one named."""
        self._excuse = command, times, None

    def refuse(self, reason: int, times: int, command: str | None = None) -> None:
        """Give a plain NAK to so many frames, and take no other notice of them."""
        self._excuse = command, times, reason

    def _report(self, code: int, data: bytes) -> None:
        if self.powered:
            self._reports.append(Reply(code, data))

    # The line

    def _boot(self) -> None:
        self._link.forget()
        self._reports.clear()
        for output in self._outputs:
            output.stop_timer()
            output.set(False)
        self._led.stop_timer()
        self._led.set("off")
        self.text, self._arriving = "", bytearray()
        self._is_awake = Quirk.NEEDS_POLL not in self._quirks
        self._excuse = None, 0, None
        self._moving_to: Settings | None = None

    def _hear(self, data: bytes) -> None:
        for frame in self._frames(data, bytes([frames.START]), frames.parse):
            command = c.BY_CODE.get(frame.code)
            name = command.name if command else f"{frame.code:02X}"
            if frame.address not in (self.address, frames.BROADCAST) or not self._accept(name):
                continue
            if not self._is_awake:
                if command is not c.POLL:
                    continue
                self._is_awake = True
                self._reports.appendleft(Reply(Code.ISTATR, bytes(self.inputs)))
            self._transmit(self._answer(frame, name))

    def _answer(self, frame: Frame, name: str) -> bytes:
        command, times, reason = self._excuse
        if not times or command not in (None, name):
            return self._link.answer(frame, self._now())
        self._excuse = command, times - 1, reason
        if reason is None:
            return self._link.busy(frame, self._now())
        return self._link.plain(frame, nak(reason))

    def _transmit(self, answer: bytes) -> None:
        settings, self._moving_to = self._moving_to, None
        if settings and Quirk.EARLY_SPEED_CHANGE in self._quirks:
            self.baudrate = settings.baudrate
        self._send(answer if Quirk.NO_MARK in self._quirks else frames.MARK + answer)
        if settings:
            self.address, self.baudrate = settings
            self._link.forget()

    # The commands

    def _obey(self, code: int, data: bytes) -> Reply:
        command = c.BY_CODE.get(code)
        if command is None or not (do := getattr(self, f"_do_{command.name.lower()}", None)):
            return nak(Nak.UNKNOWN_COMMAND)
        try:
            reply: Reply = do(data)
        except struct.error:
            return nak(Nak.BAD_LENGTH)
        except (IndexError, ValueError):
            return nak(Nak.BAD_RECORD)
        self.obeyed.append(command.name)
        return reply

    def _do_poll(self, data: bytes) -> Reply:
        return self._reports.popleft() if self._reports else ACK

    def _do_id(self, data: bytes) -> Reply:
        return Reply(Code.PDID, struct.pack("<3sBBI3B", VENDOR, 1, 1, self.serial_number, 1, 0, 0))

    def _do_cap(self, data: bytes) -> Reply:
        has_timers = Quirk.NO_TIMERS not in self._quirks
        listed = {
            Function.INPUTS: (1, len(self.inputs)),
            Function.OUTPUTS: (3 if has_timers else 1, len(self.outputs)),
            Function.CARD_DATA: (1, 0),
            Function.LEDS: (4 if has_timers else 1, 1),
            Function.BUZZER: (2, 1),
            Function.DISPLAY: (2, 1),
            Function.CRC: (1, 0),
            Function.SECURITY: (1, 1),
            Function.LONGEST_FRAME: (_LONGEST_FRAME & 0xFF, _LONGEST_FRAME >> 8),
            Function.VERSION: (2, 0),
        }
        return Reply(Code.PDCAP, b"".join(bytes([code, *rest]) for code, rest in listed.items()))

    def _do_lstat(self, data: bytes) -> Reply:
        return Reply(Code.LSTATR, bytes([self.tamper, 0]))

    def _do_istat(self, data: bytes) -> Reply:
        return Reply(Code.ISTATR, bytes(self.inputs))

    def _do_ostat(self, data: bytes) -> Reply:
        return Reply(Code.OSTATR, bytes(self.outputs))

    def _do_out(self, data: bytes) -> Reply:
        for number, action, ticks in struct.iter_unpack("<BBH", data):
            output = self._outputs[number]
            if action in (Action.TIMED_ON, Action.TIMED_OFF):
                self._require_timers()
                output.set_for(action == Action.TIMED_ON, ticks * c.TICK)
            elif action:
                output.set(Action(action) in (Action.ON, Action.ON_AFTER_TIMER))
                if action in (Action.OFF, Action.ON):
                    output.stop_timer()
        return ACK

    def _do_led(self, data: bytes) -> Reply:
        for record in struct.iter_unpack("<HB4sHB4s", data):
            which, timed_action, timed, ticks, lasting_action, lasting = record
            if which:
                raise ValueError
            if timed_action == 2:
                self._require_timers()
                self._led.set_for(_first_colour(timed), ticks * c.TICK)
            if lasting_action:
                self._led.set(_first_colour(lasting))
            if timed_action == 1:
                self._led.stop_timer()
        return ACK

    def _do_buz(self, data: bytes) -> Reply:
        _, tone, _, _, count = struct.unpack("5B", data)
        self.beeps += (count or 1) if tone == 2 else 0
        return ACK

    def _do_text(self, data: bytes) -> Reply:
        _, mode, seconds, _, _, size = struct.unpack_from("6B", data)
        self.text = text = struct.unpack(f"{size}s", data[6:])[0].decode("ascii")
        if mode > 2:
            self._later(seconds, lambda: setattr(self, "text", "") if self.text is text else None)
        return ACK

    def _do_comset(self, data: bytes) -> Reply:
        settings = Settings(*struct.unpack("<BI", data))
        if settings.address not in c.ADDRESSES or settings.baudrate not in c.BAUDRATES:
            raise ValueError
        self._moving_to = settings
        return Reply(Code.COM, data)

    def _do_acurxsize(self, data: bytes) -> Reply:
        return ACK

    def _do_mfg(self, data: bytes) -> Reply:
        """Its own maker's commands come back as they are."""
        return Reply(Code.MFGREP, data) if data.startswith(VENDOR) else nak(Nak.UNKNOWN_COMMAND)

    def _do_filetransfer(self, data: bytes) -> Reply:
        _, size, offset, length = struct.unpack_from("<BIIH", data)
        (piece,) = struct.unpack(f"{length}s", data[11:])
        status = -1
        if offset in (0, len(self._arriving)):
            self._arriving[offset:] = piece
            if status := len(self._arriving) >= size:
                self.file = bytes(self._arriving)
        flags = self.transfer_flags | (TransferFlag.REPORT_WAITING if self._reports else 0)
        return Reply(Code.FTSTAT, struct.pack("<BHhH", flags, 0, status, 0))

    def _require_timers(self) -> None:
        if Quirk.NO_TIMERS in self._quirks:
            raise ValueError


def _first_colour(pattern: bytes) -> str:
    on, off, on_colour, off_colour = pattern
    if not (on or off):
        raise ValueError
    return c.COLOURS[on_colour if on else off_colour]
