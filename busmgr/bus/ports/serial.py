"""Local serial ports. The only module that touches pyserial and pyserial-asyncio."""

import asyncio
import errno
import fcntl
import os
import termios
from array import array
from contextlib import suppress

import serial
from serial_asyncio import SerialTransport

from busmgr.bus.ports.port import Port, Receiver
from busmgr.bus.settings import LineSettings
from busmgr.errors import LineDownError

_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_PORT_ERRORS = (OSError, ValueError, NotImplementedError, termios.error)
# From linux/serial.h, whose `struct serial_rs485` is eight words with the flags first.
_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_RS485_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4
_BUSY = "it is in use; stop the other program (another busmgr, ModemManager, a terminal)"
_MISSING = "it does not exist; plug the adapter in, or find its name with `busmgr ports`"
_FORBIDDEN = "permission denied; add this user to the port's group (often dialout) and log in again"
_CURES = {
    errno.ENOENT: _MISSING,
    errno.ENODEV: _MISSING,
    errno.ENXIO: _MISSING,
    errno.EACCES: _FORBIDDEN,
    errno.EPERM: _FORBIDDEN,
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
}


async def open_port(path: str, receiver: Receiver, settings: LineSettings) -> Port:
    """Open a device for ourselves alone, or raise `LineDownError` with the likely cure."""
    loop = asyncio.get_running_loop()
    opening = loop.run_in_executor(None, _open, path, settings)
    try:
        device = await asyncio.shield(opening)
    except asyncio.CancelledError:
        # The thread cannot be stopped, and what it opens must not stay locked.
        opening.add_done_callback(_close_unwanted)
        raise
    return _Transport(loop, receiver, device)


class _Transport(SerialTransport):  # type: ignore[misc]
    """pyserial-asyncio's transport without its stalls, its delayed writes and its `select` calls.

    The original drains and closes on the loop's thread, and spins on descriptors above 1023.
    """

    def __init__(
        self, loop: asyncio.AbstractEventLoop, receiver: Receiver, device: serial.Serial
    ) -> None:
        # The base constructor is skipped: it reconfigures the port twice, on the loop's thread.
        self._loop = loop
        self._receiver = receiver
        self._serial = device
        self._fd = device.fileno()
        self._closing = self._has_reader = self._has_writer = False
        self._ensure_reader()

    def write(self, data: bytes) -> None:
        if self._closing:
            return
        try:
            # Requests are far smaller than the kernel's buffer, so a short write means a stuck
            # port. Queueing the rest would send it stale, after its caller was told it failed.
            if os.write(self._fd, data) < len(data):
                raise OSError("the port no longer accepts data")
        except OSError as error:
            self._abort(error)

    def _read_ready(self) -> None:
        if self._closing:
            return
        try:
            data = os.read(self._fd, 4096)
        except BlockingIOError:
            return
        except OSError as error:
            self._abort(error)
            return
        if data:
            self._receiver.data_received(data)
        else:
            self._abort(OSError("the device was disconnected"))

    take_in = _read_ready

    def _call_connection_lost(self, error: Exception | None) -> None:
        self._receiver.connection_lost(error)

    def set_baudrate(self, baudrate: int) -> None:
        try:
            self._serial.baudrate = baudrate
            _tell_empty_from_closed(self._fd)
        except _PORT_ERRORS as error:
            raise LineDownError(f"the port refuses {baudrate} baud: {error}") from error

    async def aclose(self) -> None:
        self._closing = True
        self._remove_reader()
        await asyncio.shield(self._loop.run_in_executor(None, _close, self._serial))


def _open(path: str, settings: LineSettings) -> serial.Serial:
    try:
        device = serial.Serial(None, settings.baudrate, timeout=0, exclusive=True)
        device.port, device.rts = path, not settings.listen_only
        device.open()
    except _PORT_ERRORS as error:
        cure = _CURES.get(
            getattr(error, "errno", 0),
            f"check that it is a serial port that can do {settings.baudrate} baud ({error})",
        )
        raise LineDownError(f"cannot open {path}: {cure}") from error
    try:
        _configure(device, settings)
    except LineDownError:
        _close(device)
        raise
    return device


def _configure(device: serial.Serial, settings: LineSettings) -> None:
    with suppress(*_PORT_ERRORS):  # the lock binds only programs that ask for it
        fcntl.ioctl(device.fileno(), termios.TIOCEXCL)
    if settings.low_latency:
        with suppress(*_PORT_ERRORS):
            device.set_low_latency_mode(True)
    try:
        feature = f"{settings.parity} parity"
        if settings.parity != "none":
            device.parity = _PARITIES[settings.parity]
        feature = f"{settings.stopbits} stop bits"
        if settings.stopbits != 1:
            device.stopbits = settings.stopbits
        if settings.rs485:
            feature = "kernel RS485 mode (USB adapters switch by themselves and need none)"
            _enable_rs485(device.fileno())
        feature = "non-blocking reads"
        _tell_empty_from_closed(device.fileno())
    except _PORT_ERRORS as error:
        raise LineDownError(
            f"{device.port} does not support {feature}; drop the setting or use another port"
        ) from error


def _enable_rs485(fd: int) -> None:
    """Keep the board's polarity and delays, which pyserial would overwrite with its defaults."""
    mode = array("I", [0] * 8)
    fcntl.ioctl(fd, _TIOCGRS485, mode)
    if not mode[0] & (_RS485_ENABLED | _RTS_ON_SEND | _RTS_AFTER_SEND):
        mode[0] |= _RTS_ON_SEND  # nobody has chosen a polarity, and this is the usual one
    mode[0] |= _RS485_ENABLED
    fcntl.ioctl(fd, _TIOCSRS485, mode)


def _tell_empty_from_closed(fd: int) -> None:
    """With pyserial's VMIN of 0, an empty buffer and an unplugged adapter both read as b""."""
    attributes = termios.tcgetattr(fd)
    attributes[6][termios.VMIN] = 1
    termios.tcsetattr(fd, termios.TCSANOW, attributes)


def _close(device: serial.Serial) -> None:
    with suppress(*_PORT_ERRORS):
        device.reset_output_buffer()  # or the kernel waits for it to drain
    with suppress(*_PORT_ERRORS):  # a pseudo-terminal would stay exclusive after the close
        fcntl.ioctl(device.fileno(), termios.TIOCNXCL)
    with suppress(*_PORT_ERRORS):
        device.close()


def _close_unwanted(opening: asyncio.Future[serial.Serial]) -> None:
    if not opening.cancelled() and opening.exception() is None:
        _close(opening.result())
