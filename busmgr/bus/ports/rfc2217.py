"""`rfc2217://`: dialling a gateway that lets its client set the serial port up."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from busmgr._log import Log
from busmgr.bus.ports.gateway import GatewayPort
from busmgr.bus.ports.tcp import TcpConnector
from busmgr.bus.ports.telnet import ANSWER, Code, PortCommand, Telnet, escape
from busmgr.bus.settings import LineSettings
from busmgr.errors import LineDownError

_NEGOTIATION_TIMEOUT = 3.0
# Some gateways obey a command and never answer it, so only an answer that differs is a refusal.
_ANSWER_TIMEOUT = 1.0
# A gateway may answer with the speed that its clock really gives.
_SPEED_TOLERANCE = 0.03
_PARITIES = {"none": 1, "odd": 2, "even": 3}
_NO_FLOW_CONTROL, _RTS_OFF = 1, 12
_BOTH_BUFFERS = 3


class Rfc2217Port(GatewayPort):
    """It waits for no answer about the modem lines, since many gateways never give one."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._telnet = Telnet(super().write)
        self._wanted: dict[int, tuple[int, str]] = {}
        """Each setting's value, and that value in words."""
        self._unanswered: Counter[int] = Counter()
        self._refused: dict[int, str] = {}
        self._news = asyncio.Event()
        self._log = Log(port=name)

    def write(self, data: bytes) -> None:
        super().write(escape(data))

    def set_baudrate(self, baudrate: int) -> None:
        if baudrate >= 2**32:
            raise LineDownError(f"the gateway refuses {baudrate} baud")
        self._set(Code.SET_BAUDRATE, baudrate, f"{baudrate} baud")

    async def confirm_settings(self) -> None:
        """Wait for the gateway's answers, and raise `LineDownError` if one is a refusal."""
        await self._until(lambda: not self._unanswered.total(), _ANSWER_TIMEOUT)
        self._unanswered.clear()
        if self._refused:
            raise LineDownError(
                f"{self._name} refuses {' and '.join(self._refused.values())}; "
                "change the setting, or allow it on the gateway"
            )

    async def _negotiate(self, settings: LineSettings) -> None:
        self._telnet.offer(as_client=True)
        await self._until(lambda: self._telnet.com_port is not None, _NEGOTIATION_TIMEOUT)
        if not self._telnet.com_port:
            self.reset(
                "the gateway does not speak RFC 2217; switch that on, "
                "or put it in raw TCP mode and give the port as socket://"
            )
            return
        self.set_baudrate(settings.baudrate)
        self._set(Code.SET_DATASIZE, 8, "8 data bits")
        self._set(Code.SET_PARITY, _PARITIES[settings.parity], f"parity {settings.parity}")
        self._set(Code.SET_STOPSIZE, settings.stopbits, f"stopbits {settings.stopbits}")
        super().write(PortCommand(Code.SET_CONTROL, _NO_FLOW_CONTROL).encode())
        if settings.listen_only:
            super().write(PortCommand(Code.SET_CONTROL, _RTS_OFF).encode())
        super().write(PortCommand(Code.PURGE_DATA, _BOTH_BUFFERS).encode())
        await self.confirm_settings()

    def _set(self, code: Code, value: int, words: str) -> None:
        self._wanted[code] = value, words
        self._unanswered[code] += 1
        self._refused.pop(code, None)
        super().write(PortCommand(code, value).encode())

    async def _until(self, condition: Callable[[], bool], seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (condition() or self.is_closed):
                    self._news.clear()
                    await self._news.wait()

    def data_received(self, data: bytes) -> None:
        for piece in self._telnet.feed(data):
            if isinstance(piece, bytes):
                self._hear(piece)
            else:
                self._answered(piece.code - ANSWER, piece.value)
        self._news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._news.set()

    def _answered(self, code: int, value: int) -> None:
        if not self._unanswered[code]:
            return
        self._unanswered[code] -= 1
        wanted, words = self._wanted[code]
        if not self._unanswered[code] and abs(value - wanted) > wanted * _SPEED_TOLERANCE:
            self._refused[code] = words
            self._log.warning("the gateway refuses a setting", setting=words)


class Rfc2217Connector(TcpConnector):
    can_set_baudrate = True
    _port_type = Rfc2217Port
