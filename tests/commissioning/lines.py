"""Lines that behave as other people's simulators, and some real ones, do."""

import asyncio

from busmgr.sim import SimLine

HARMLESS = {
    *("GetVerNum", "GetSerNum", "rf_get_model", "rf_get_device_number", "Read_E2"),
    *("Get ID", "Get Version", "Test Continuous Read", "Abort Continuous Read", "Continuous Read"),
}


def settings_of(sim):
    """All of a simulated reader's plain state, apart from what it notes about traffic."""
    plain = int, str, bytes, bytearray, type(None)
    state = {name: repr(value) for name, value in vars(sim).items() if isinstance(value, plain)}
    for name in "_deframer", "_block", "_result", "_sweeper":
        state.pop(name, None)
    if sim.handle.protocol == "acg":  # its LED follows every command by itself
        state |= {"led": None, "settings": dict(sim.settings.registers)}
    return state, sim.field.on


class TidyLine(SimLine):
    """When several readers answer at once, `broadcasts` says what the host hears.

    That is "garbled", only the "first", "all" back to back, or nothing: "silent".
    """

    def __init__(self, *readers, broadcasts, **options):
        super().__init__(*readers, **options)
        self._broadcasts = broadcasts
        self._waiting = []

    def carry_answer(self, reader, data, delay, command):
        if self._broadcasts == "garbled":
            return super().carry_answer(reader, data, delay, command)
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._settle)
        self._waiting.append((reader, data, delay, command))
        return asyncio.get_running_loop().time() + delay

    def _settle(self):
        waiting, self._waiting = self._waiting, []
        if len({delay for _, _, delay, _ in waiting}) == len(waiting):
            for answer in waiting:  # one alone, or each in a time slot of its own
                super().carry_answer(*answer)
            return
        reader, first, delay, command = waiting[0]
        heard = {"first": first, "all": b"".join(data for _, data, _, _ in waiting), "silent": b""}
        super().carry_answer(reader, heard[self._broadcasts], delay, command)


class SpeedBlindLine(SimLine):
    """Like a pseudo-terminal, on which every reader hears every speed."""

    def from_host(self, data):
        for reader in self.readers:
            reader.baudrate = self._host_speed()
        super().from_host(data)
