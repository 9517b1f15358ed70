"""libosdp at the other end of a pseudo-terminal."""

import asyncio
import os
import tty
from contextlib import contextmanager

import osdp


class Wire(osdp.Channel):
    """One device's own copy of the line."""

    heard = said = b""

    def read(self, size):
        data, self.heard = self.heard[:size], self.heard[size:]
        return data

    def write(self, data):
        self.said += data
        return len(data)

    def flush(self):
        pass


class Peripheral:
    """A libosdp reader with two each of inputs, outputs and LEDs. It keeps what it is told."""

    def __init__(self, address, key=None, *, install_mode=False):
        self.address, self.key, self.install_mode = address, key and bytes(key), install_mode
        self.commands = []
        self.inputs, self.local = bytes(2), bytes(2)
        self.file = bytearray()
        self.power_cycle()

    def power_cycle(self):
        flags = [osdp.LibFlag.EnforceSecure] if self.key else []
        flags += [osdp.LibFlag.InstallMode] if self.install_mode else []
        self.wire = Wire()
        identity = osdp.PdId(3, 7, 0x8E0600, 1000 + self.address, 0x010203)
        info = osdp.PDInfo(self.address, self.wire, scbk=self.key, flags=flags, id=identity)
        has = osdp.PDCapabilities([(osdp.Capability(n), 2, 2) for n in range(1, 7)])
        self.device = osdp.PeripheralDevice(info, has, osdp.LogLevel.Emergency, self._obey)
        self.device.register_file_ops(self)

    def told(self, kind):
        return [command for command in self.commands if isinstance(command, kind)]

    def read_card(self, data, bits=None):
        assert self.device.submit_event(osdp.events.CardRead(data=data, bits=bits))

    def answer(self, data):
        self.wire.heard += data
        for _ in range(3):  # a refresh takes one frame at most
            self.device.ctx.refresh()
        said, self.wire.said = self.wire.said, b""
        return said

    def _obey(self, command):
        if isinstance(command, osdp.commands.Status):
            kinds = osdp.StatusReportType
            report = {kinds.Input: self.inputs, kinds.Local: self.local}.get(command.type, bytes(2))
            return osdp.commands.Status(type=command.type, report=report)
        if isinstance(command, osdp.commands.Keyset):
            self.key, self.install_mode = command.data, False
        self.commands.append(command)
        return None

    # The file operations that libosdp calls.

    def open(self, file_id, size):
        self.file = bytearray(size)
        return size

    def write(self, data, offset):
        self.file[offset : offset + len(data)] = data
        return len(data)

    def read(self, size, offset):
        return b""

    def close(self, file_id):
        return 0


class Cable:
    """Peripherals that hear the panel and each other. `spoil` may change each reply."""

    def __init__(self, port, peripherals):
        self.port, self.peripherals = port, peripherals
        self.spoil = lambda reply: reply

    def carry(self, data):
        replies = {peripheral: peripheral.answer(data) for peripheral in self.peripherals}
        heard = b"".join(self.spoil(reply) for reply in replies.values() if reply)
        for peripheral, reply in replies.items():
            if not reply:
                peripheral.answer(heard)
        return heard


@contextmanager
def on_a_pty(*peripherals):
    loop, (master, slave) = asyncio.get_running_loop(), os.openpty()
    tty.setraw(slave)
    cable = Cable(os.ttyname(slave), peripherals)
    loop.add_reader(master, lambda: os.write(master, cable.carry(os.read(master, 4096))))
    try:
        yield cable
    finally:
        loop.remove_reader(master)
        os.close(master)
        os.close(slave)
