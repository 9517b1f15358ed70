"""The commands for the reader itself: its identity, speed, field and user port."""

from busmgr.bus.holds import Purpose
from busmgr.errors import OutcomeUnknownError, UnsupportedError
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import dialogues, frames, registers
from busmgr.readers.acg.driver import AcgDriver
from busmgr.readers.acg.registers import Flag, Register
from busmgr.readers.acg.status import Status
from busmgr.readers.handle import Reader

_baudrate = fields.choice("baudrate", {speed: n for n, speed in enumerate(registers.BAUDRATES)})
_PORT_FRAME = 0x80


class SystemCommands(Reader):
    driver: AcgDriver

    async def version(self) -> str:
        """Get Version: the firmware's name, such as "Dual 2.2"."""
        return await self._call(c.GET_VERSION)

    async def device_id(self) -> bytes:
        """The five bytes that the factory gave this module."""
        return bytes(
            [await self._call(c.READ_REGISTER, address) for address in registers.DEVICE_ID]
        )

    async def read_address(self) -> int:
        """Get ID: the station ID in force."""
        wait = dialogues.slot_time(self.driver.link.station or frames.BROADCAST, self.bus.baudrate)
        return await self._call(c.GET_ID.slower(wait))

    async def reset(self) -> None:
        """Reset: stored settings take effect, and live ones other than `fast_poll` end."""
        async with self._channel.hold(Purpose.RECONFIGURE):
            await self.driver.reset()

    async def set_baudrate(self, baudrate: int, *, force: bool = False) -> None:
        """Store a new speed, restart the reader, and follow it with the port.

        A raw gateway or a shared line cannot follow, so there it is refused without `force`.
        """
        code, bus, old = _baudrate(baudrate)[0], self.bus, self.bus.baudrate
        if baudrate != old and not force:
            self._channel.require_alone("set_baudrate")
            if not bus.can_set_baudrate:
                problem = "a gateway cannot follow; pass force=True, then set its speed as well"
                raise self._channel.here(UnsupportedError(problem), "set_baudrate")
        follows = self._channel.is_alone and bus.can_set_baudrate
        async with self._channel.hold(Purpose.RECONFIGURE):
            if follows:
                # A port that cannot run at the new speed must say so before the reader is told.
                bus.set_baudrate(baudrate)
                bus.set_baudrate(old)
            await self.driver.store_once(Register.BAUDRATE, code, f"run at {baudrate} baud")
            if follows:
                await self.driver.restart_until(
                    lambda: self.driver.greet_at(baudrate), f"{baudrate} baud"
                )
            elif baudrate != old:
                await self.driver.restart()
                cure = "bring the rest of the line to that speed, then reopen it"
                self._channel.warn("speed changed", baudrate=baudrate, next=cure)

    # The field and the user port

    async def set_antenna(self, on: bool) -> None:
        """Antenna Power On or Off. The next poll or card command switches it on again."""
        await self._call(c.ANTENNA_ON if on else c.ANTENNA_OFF)

    async def reset_field(self, off_for: float = 0.01, recovery: float = 0.037) -> None:
        """Field Reset: cut it, then give cards time to wake. Each is up to 0.255 seconds."""
        c.RESET_FIELD.encode((off_for, recovery))
        multiplier = self.driver.link.configuration[Flag.RECOVERY_MULTIPLIER] + 1
        await self._call(c.RESET_FIELD.slower(off_for + multiplier * recovery), off_for, recovery)

    async def port(self) -> bool:
        """Read User Port: whether it is high."""
        return bool(await self._call(c.READ_PORT))

    async def set_port(self, high: bool) -> None:
        """Write User Port: drive it high or low, as `output(0, high)` does."""
        await self.output(0, bool(high))

    async def exchange_on_port(self, data: int) -> int:
        """Write User Port: send seven bits as a serial frame, and return the seven that answer."""
        fields.byte("data", 0, _PORT_FRAME - 1)(data)
        answer = await self._call(c.PORT_FRAME, _PORT_FRAME | data)
        if answer in (Status.COLLISION, Status.FAILURE) and not self.driver.link.marks_errors:
            problem = OutcomeUnknownError(
                f"0x{answer:02X} is either the answer or the error {chr(answer)}; "
                "store Flag.FRAME_VERSION_2 and reset, and the reader will say which"
            )
            raise self._channel.here(problem, c.PORT_FRAME.name)
        return answer & ~_PORT_FRAME
