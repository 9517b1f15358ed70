"""Real pseudo-terminals and loopback TCP, in real time."""

import asyncio
import errno
import fcntl
import os
import re
import resource
import socket
import termios
import threading
import time
from array import array
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import serial
import uvloop

import busmgr
from busmgr import RfidM1
from busmgr.sim import SimLine, SimRfidM1, serve_pty, serve_tcp
from tests.support import until


def descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


async def opening_fails(port, message, **options):
    with pytest.raises(busmgr.LineDownError, match=message):
        async with busmgr.open_bus(port, **options):
            pass


async def test_a_missing_port(tmp_path):
    await opening_fails(tmp_path / "ttyUSB9", "does not exist")


async def test_a_file_that_is_no_port(tmp_path):
    (tmp_path / "file").touch()
    await opening_fails(tmp_path / "file", "check that it is a serial port")


async def test_a_forbidden_port(monkeypatch):
    def refuse(*args, **kwargs):  # root may open anything, so permissions cannot show this
        raise serial.SerialException(errno.EACCES, "denied")

    monkeypatch.setattr(serial, "Serial", refuse)
    await opening_fails("ttyUSB0", "dialout")


async def test_a_port_has_one_owner():
    async with serve_pty(SimLine()) as pty:
        async with busmgr.open_bus(pty.port):
            await opening_fails(pty.port, "in use")
        async with busmgr.open_bus(pty.port) as bus:
            assert bus.is_up


async def test_rs485_mode_that_fails_is_an_error_and_leaks_nothing():
    async with serve_pty(SimLine()) as pty:
        before = descriptors()
        await opening_fails(pty.port, "RS485", rs485=True)
        assert descriptors() == before


async def test_parity_reaches_the_port(monkeypatch):
    asked = []  # a pseudo-terminal has none

    def spy(port, value):
        asked.append(value)
        port._parity = "N"

    monkeypatch.setattr(serial.Serial, "parity", property(serial.Serial.parity.fget, spy))
    async with serve_pty(SimLine()) as pty, busmgr.open_bus(pty.port, parity="even"):
        assert asked[-1] == "E"


@pytest.mark.parametrize(("stopbits", "parity", "bits"), [(1, "none", 10), (2, "odd", 12)])
def test_stop_bits_count_in_the_character_time(stopbits, parity, bits):
    bus = busmgr.open_bus(SimLine(), 9600, stopbits=stopbits, parity=parity)
    assert bus.line.settings.character_time == bits / 9600


async def test_stop_bits_reach_the_port_and_outlast_a_change_of_speed():
    async with serve_pty(SimLine()) as pty:
        with other_program(pty) as fd:
            async with busmgr.open_bus(pty.port, stopbits=2) as bus:
                bus.set_baudrate(9600)
                assert termios.tcgetattr(fd)[2] & termios.CSTOPB


@pytest.mark.parametrize(
    ("board", "wanted"),
    [([0x04, 3, 5], [0x05, 3, 5]), ([0x13, 0, 1], [0x13, 0, 1]), ([0, 0, 0], [0x03, 0, 0])],
    ids=["active low", "already on", "never set up"],
)
async def test_rs485_mode_keeps_the_boards_polarity_and_delays(monkeypatch, board, wanted):
    kernel, real = array("I", board + [0] * 5), fcntl.ioctl

    def ioctl(fd, request, *arguments):
        if request == 0x542E:
            arguments[0][:] = kernel
        elif request == 0x542F:
            kernel[:] = array("I", arguments[0])
        else:
            return real(fd, request, *arguments)
        return 0

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    async with serve_pty(SimLine()) as pty, busmgr.open_bus(pty.port, rs485=True) as bus:
        bus.set_baudrate(9600)
    assert list(kernel[:3]) == wanted


async def test_a_port_that_only_listens_never_raises_rts(monkeypatch):
    levels = []
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda port: None)  # a pty has none
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: levels.append(port.rts))
    async with serve_pty(SimLine()) as pty:
        line = busmgr.open_bus(pty.port).line
        settings = replace(line.settings, listen_only=True)
        await (await line.connection.connector.connect(None, settings)).aclose()
    assert levels == [False]


@contextmanager
def other_program(pty):
    fd = os.open(pty.port, os.O_RDWR | os.O_NOCTTY)
    try:
        yield fd
    finally:
        os.close(fd)


def is_exclusive(fd):
    """By TIOCGEXCL, since the flag does not stop root from opening the port."""
    return any(fcntl.ioctl(fd, 0x80045440, bytes(4)))


async def test_programs_that_take_no_lock_are_kept_off_an_open_port():
    async with serve_pty(SimLine()) as pty:
        with other_program(pty) as fd:
            async with busmgr.open_bus(pty.port):
                await opening_fails(pty.port, "in use")
                await asyncio.sleep(0.6)  # the simulator looks for an owner meanwhile
                assert is_exclusive(fd)
            assert not is_exclusive(fd)


async def test_a_simulated_port_is_freed_when_its_owner_is_killed():
    async with serve_pty(SimLine()) as pty:
        with other_program(pty) as fd:
            fcntl.ioctl(fd, termios.TIOCEXCL)
            await until(lambda: not is_exclusive(fd))


@pytest.mark.parametrize("port", ["127.0.0.1:47485", "gateway.example:4001", "[::1]:4001"])
async def test_a_host_and_port_with_no_scheme(port, tmp_path):
    await opening_fails(port, re.escape(f"write socket://{port}"))
    await opening_fails(tmp_path / port, re.escape(f"write socket://{port}"))  # as from a config


@pytest.mark.parametrize("url", ["telnet://127.0.0.1:1", "rfc2217://127.0.0.1", "socket://:x"])
def test_a_url_that_cannot_work(url):
    with pytest.raises(busmgr.ConfigError, match="socket://host:port"):
        busmgr.open_bus(url)


async def test_a_gateway_that_refuses():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        await opening_fails(f"socket://127.0.0.1:{closed.getsockname()[1]}", "cannot connect")


async def test_the_speed_reaches_the_port():
    async with serve_pty(SimLine(SimRfidM1(), baudrate=19200)) as pty:
        async with busmgr.open_bus(pty.port, 115200) as bus:
            door = RfidM1(bus, 1)
            with pytest.raises(busmgr.ReplyTimeoutError, match="115200 baud"):
                await door.version()
            bus.set_baudrate(19200)
            assert await door.version()


async def test_replugging_under_a_new_name(tmp_path):
    async with serve_pty(SimLine(SimRfidM1()), tmp_path / "line") as pty:
        async with busmgr.open_bus(pty.port) as bus:
            door = RfidM1(bus, 1)
            await door.version()
            before = descriptors()
            for _ in range(2):
                pty.unplug()
                await until(lambda: not bus.is_up)
                with pytest.raises(busmgr.LineDownError):
                    await door.version()
                pty.plug()
                await bus.wait_until_up()
                assert await door.version()
            assert descriptors() == before


async def test_a_gateway_that_hangs_up_is_redialled():
    async with serve_tcp(SimLine(SimRfidM1())) as gateway, busmgr.open_bus(gateway.port) as bus:
        door = RfidM1(bus, 1)
        await door.version()
        gateway.hang_up()
        await until(lambda: gateway.connections == 2 and bus.is_up)
        assert await door.version()


@pytest.mark.parametrize("serve", [serve_pty, serve_tcp])
@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_busy_loop_is_not_a_dead_reader(run, serve):
    async def main():
        async with serve(SimLine(SimRfidM1())) as server, busmgr.open_bus(server.port) as bus:
            door = RfidM1(bus, 1, retries=0, packet_timeout=0.1)
            for delay in 0, 0.001, 0.003:
                asyncio.get_running_loop().call_later(delay, time.sleep, 0.2)
                assert await door.version()
            assert door.counters.timeouts == 0

    run(main())


def test_a_configured_gap_is_strict_under_uvloop():
    gaps, heard = [], []

    class Instant:
        name, is_gateway = "instant", False

        async def connect(self, receiver, settings):
            self.receiver = receiver
            return self

        def write(self, data):
            gaps.extend(time.monotonic() - at for at in heard[-1:])
            asyncio.get_running_loop().call_soon(self.answer)

        def answer(self):
            heard.append(time.monotonic())
            self.receiver.data_received(bytes.fromhex("02 80 01 01 00 80 03"))

        def take_in(self):
            pass

        async def aclose(self):
            pass

    async def main():
        async with busmgr.open_bus(Instant(), turnaround=0.0034) as bus:
            door = RfidM1(bus, 1)
            for _ in range(30):
                await door.halt()

    uvloop.run(main())
    assert min(gaps) > 0.00339


async def test_a_descriptor_above_1023():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    padding = [os.open(os.devnull, os.O_RDONLY) for _ in range(1024)]
    try:
        async with serve_pty(SimLine(SimRfidM1())) as pty, busmgr.open_bus(pty.port) as bus:
            assert await RfidM1(bus, 1).version()
    finally:
        for fd in padding:
            os.close(fd)
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


async def test_a_cancelled_open_leaves_the_port_free(monkeypatch):
    cancelled, devices, open_device = threading.Event(), [], serial.Serial.open

    def open_slowly(device):
        cancelled.wait(60)  # or a quick thread could finish before there is anything to cancel
        open_device(device)
        devices.append(device)  # so that the garbage collector cannot close it for us

    monkeypatch.setattr(serial.Serial, "open", open_slowly)
    async with serve_pty(SimLine()) as pty:
        before = descriptors()
        opening = asyncio.create_task(busmgr.open_bus(pty.port).__aenter__())
        await asyncio.sleep(0)
        opening.cancel()
        await asyncio.wait([opening])
        cancelled.set()
        await asyncio.get_running_loop().shutdown_default_executor()
        await until(lambda: descriptors() == before)
        assert opening.cancelled() and len(devices) == 1
