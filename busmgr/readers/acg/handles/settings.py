"""The commands for the reader's registers and flags."""

from collections.abc import Callable
from typing import Literal, cast

from busmgr.cards import Family
from busmgr.readers import fields
from busmgr.readers.acg import commands as c
from busmgr.readers.acg import registers
from busmgr.readers.acg.command import AcgCommand
from busmgr.readers.acg.driver import AcgDriver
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
        _check_flag(flag, value)
        if flag not in registers.LIVE_FLAGS:
            raise ValueError(f"{flag.name} must be stored with write_flag(), then reset()")
        values = registers.LIVE_FLAGS[flag], value
        await self.driver.override(flag, c.SET_FLAG, values, lambda now: now.changed(flag, value))

    async def set_register(self, register: Register, value: int) -> None:
        if not isinstance(register, Register) or register not in registers.LIVE_REGISTERS:
            live = ", ".join(item.name for item in registers.LIVE_REGISTERS)
            raise ValueError(f"register must be one of Register's {live}, not {register!r}")
        values = registers.LIVE_REGISTERS[register], value
        await self.driver.override(
            register, c.SET_REGISTER, values, lambda now: now.changed(register, value)
        )

    async def set_tag_type(self, family: Family | Literal["all"]) -> None:
        """Look for one type of card only, which makes an empty poll three times as quick."""
        await self._change_tag_types(c.SET_TAG_TYPE, family, lambda _, bits: bits)

    async def include_tag_type(self, family: Family) -> None:
        await self._change_tag_types(c.INCLUDE_TAG_TYPE, family, lambda old, bits: old | bits)

    async def exclude_tag_type(self, family: Family) -> None:
        await self._change_tag_types(c.EXCLUDE_TAG_TYPE, family, lambda old, bits: old & ~bits)

    def _check_mode(self, binary: int) -> None:
        if binary == self.driver.link.is_ascii:
            raise ValueError("the mode must be changed with use_binary_mode() or use_ascii_mode()")

    async def _change_tag_types(
        self, table: dict[str, AcgCommand[None]], family: str, combine: Callable[[int, int], int]
    ) -> None:
        fields.choice("family", dict.fromkeys(table, 0))(family)
        bits = TAG_TYPE_BITS.get(cast(Family, family), sum(TAG_TYPE_BITS.values()))

        def apply(now: Configuration) -> Configuration:
            return now.changed(Register.TAG_TYPES, combine(now[Register.TAG_TYPES], bits))

        await self.driver.override(table[family].code, table[family], (), apply)


def _check_flag(flag: Flag, value: int) -> None:
    if not isinstance(flag, Flag):
        raise ValueError(f"flag must be a member of Flag, not {flag!r}")
    flag.write(0, value)
