"""The commands for the reader's registers and flags."""

from typing import Literal, cast

from busmgr.cards import Family
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import registers
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.driver import AcgDriver
from busmgr.readers.acg.live_settings import Change
from busmgr.readers.acg.registers import TAG_TYPE_BITS, Configuration, Flag, Register
from busmgr.readers.handle import Reader

_OWN_METHODS = {Register.STATION_ID: "set_address", Register.BAUDRATE: "set_baudrate"}


class SettingCommands(Reader):
    driver: AcgDriver

    # Stored settings, which take effect at the next `reset()` or power-up

    async def configuration(self) -> Configuration:
        """Every stored setting."""
        return Configuration({item: await self.read_register(item) for item in Register})

    async def read_register(self, register: Register | int) -> int:
        """Read EEPROM: a stored byte, which need not be the one in force."""
        return await self._call(c.READ_REGISTER, register)

    async def write_register(self, register: Register | int, value: int) -> None:
        """Write EEPROM: store a register, or a byte of your own at 0x80 to 0xEF.

        Refuses what is read-only or reserved, and what would cut this handle off from the reader.
        """
        registers.check_writable(register)
        c.WRITE_REGISTER.encode((register, value))
        if method := _OWN_METHODS.get(cast(Register, register)):
            raise ValueError(f"this register must be changed with {method}(), which follows it")
        if register == Register.PROTOCOL:
            self._check_mode(Flag.BINARY.read(value))
        async with self._channel.hold():
            if register == Register.PROTOCOL_3:
                changes = value ^ await self.read_register(register)
                if changes & registers.INTERNAL_BITS_OF_PROTOCOL_3:
                    raise ValueError("bits 3 to 5 of PROTOCOL_3 are internal, and must not change")
            await self.driver.store(c.WRITE_REGISTER, register, value)

    async def write_flag(self, flag: Flag, value: int = True) -> None:
        """Store one flag, and leave the rest of its register as it is."""
        _check_flag(flag, value)
        if flag is Flag.BINARY:
            self._check_mode(value)
        async with self._channel.hold():
            contents = await self.read_register(flag.register)
            await self.write_register(flag.register, flag.write(contents, value))

    # Live settings, which last until `reset()`. The handle puts them back after a power cut.

    async def set_flag(self, flag: Flag, value: int = True) -> None:
        """Set Configuration Flag: change it at once, until `reset()`."""
        _check_flag(flag, value)
        if flag not in registers.LIVE_FLAGS:
            raise ValueError(f"{flag.name} must be stored with write_flag(), then reset()")
        await self.driver.change(Change.to(flag, value))

    async def set_register(self, register: Register, value: int) -> None:
        """Set Configuration Register: change it at once, until `reset()`."""
        if not isinstance(register, Register) or register not in registers.LIVE_REGISTERS:
            live = ", ".join(item.name for item in registers.LIVE_REGISTERS)
            raise ValueError(f"register must be one of Register's {live}, not {register!r}")
        await self.driver.change(Change.to(register, value))

    async def set_tag_type(self, family: Family | Literal["all"]) -> None:
        """Set Tag Type: look for one family only, until `reset()`. Empty polls get quicker."""
        command, bits = _tag_type(c.SET_TAG_TYPE, family)
        await self.driver.change(Change.of_tag_types(command, bits))

    async def include_tag_type(self, family: Family) -> None:
        """Include Tag Type: look for this family as well, until `reset()`."""
        command, bits = _tag_type(c.INCLUDE_TAG_TYPE, family)
        await self.driver.change(Change.of_tag_types(command, bits, mask=bits))

    async def exclude_tag_type(self, family: Family) -> None:
        """Exclude Tag Type: stop looking for this family, until `reset()`."""
        command, bits = _tag_type(c.EXCLUDE_TAG_TYPE, family)
        await self.driver.change(Change.of_tag_types(command, 0, mask=bits))

    def _check_mode(self, binary: int) -> None:
        if binary == self.driver.link.is_ascii:
            raise ValueError("the mode must be changed with use_binary_mode() or use_ascii_mode()")


def _tag_type(table: dict[str, AcgCommand[None]], family: str) -> tuple[AcgCommand[None], int]:
    fields.choice("family", dict.fromkeys(table, 0))(family)
    return table[family], TAG_TYPE_BITS.get(cast(Family, family), sum(TAG_TYPE_BITS.values()))


def _check_flag(flag: Flag, value: int) -> None:
    if not isinstance(flag, Flag):
        raise ValueError(f"flag must be a member of Flag, not {flag!r}")
    flag.write(0, value)
