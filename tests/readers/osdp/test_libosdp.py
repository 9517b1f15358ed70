"""Our panel against libosdp's readers, and its panel against our simulated reader."""

import asyncio
import os
from contextlib import asynccontextmanager, suppress
from itertools import count
from random import Random

import osdp
import pytest
import serial
from osdp import commands as their

import busmgr
from busmgr.readers.osdp import Function, LocalStatus, Nak
from busmgr.readers.reports import Arrival, InputStates, Online, TamperState
from busmgr.sim import SimLine, SimOsdp, serve_pty
from tests.readers.osdp.peers import Peripheral, Wire, on_a_pty
from tests.readers.osdp.rigs import BADGE, KEY, OTHER_KEY, handle, heard, plain_and_secure
from tests.support import until


@asynccontextmanager
async def pair(key, **options):
    peripheral = Peripheral(1, key)
    with on_a_pty(peripheral) as cable:
        async with busmgr.open_bus(cable.port, 115200, retries=5) as bus:
            yield peripheral, handle(bus, 1, key, **options), cable


@plain_and_secure
async def test_identity_capabilities_and_state(key):
    async with pair(key) as (peripheral, door, _):
        peripheral.inputs, peripheral.local = b"\0\1", b"\1\0"
        identity = await door.identity()
        assert (identity.vendor.hex(), identity.serial_number) == ("00068e", 1001)
        assert identity.firmware == "1.2.3"
        assert (await door.capabilities()).count(Function.OUTPUTS) == 2
        assert door.secure == peripheral.device.is_sc_active() == (key is not None)
        assert heard(door, InputStates) == [InputStates((False, True))]
        assert heard(door, TamperState) == [TamperState(True)]
        assert await door.inputs() == (False, True)
        assert await door.outputs() == (False, False)
        assert await door.status() == LocalStatus(tamper=True, power_fault=False)
        assert door.counters.noise_bytes == door.counters.bad_frames == 0


@plain_and_secure
async def test_cards_keys_and_changes_of_state(key):
    async with pair(key, keypad=True) as (peripheral, door, _):
        await door.poll()
        peripheral.read_card(BADGE, 26)
        card = await door.next_card()
        assert (card.uid, card.bits, card.facility, card.number) == (BADGE, 26, 12, 3456)
        for size in 11, 12, 13, 28, 60:  # about the ends of AES blocks
            peripheral.read_card(data := Random(size).randbytes(size))
            assert (await door.poll()).uid == data
        submit, kinds = peripheral.device.submit_event, osdp.StatusReportType
        submit(osdp.events.Status(type=kinds.Input, report=b"\1\0"))
        submit(osdp.events.Status(type=kinds.Local, report=b"\1\0"))
        submit(osdp.events.KeyPress(data=b"9\x7f12"))
        submit(osdp.events.KeyPress(data=b"34\r"))
        assert await door.next_keys() == "1234"
        assert heard(door, InputStates)[-1] == InputStates((True, False))
        assert heard(door, TamperState)[-1] == TamperState(True)


@plain_and_secure
async def test_signals_mean_to_libosdp_what_they_mean_to_us(key):
    async with pair(key) as (peripheral, door, _):
        await door.output(1, True, seconds=3)
        await door.output(0, False)
        await door.led("green", seconds=2)
        await door.led("red")
        await door.blink("amber", "blue", on=0.2, off=0.3, number=1)
        await door.beep(0.2)
        await door.text("Welcome", 5, row=2, column=3)
        with pytest.raises(busmgr.ReaderError) as refusal:
            await door.blink("red", number=5)
    assert refusal.value.status in list(Nak)
    outputs = [
        (it.output_no, it.control_code, it.timer_count) for it in peripheral.told(their.Output)
    ]
    assert outputs == [(1, 5, 30), (0, 1, 0)]
    timed, steady, blinking = peripheral.told(their.LED)
    assert (timed.temporary.on_color, timed.temporary.timer_count) == (osdp.LEDColor.Green, 20)
    assert timed.permanent.on_color == osdp.LEDColor.Black
    assert steady.permanent.on_color == steady.permanent.off_color == osdp.LEDColor.Red
    assert (blinking.led_number, blinking.permanent.on_count, blinking.permanent.off_count) == (
        1,
        2,
        3,
    )
    assert (blinking.permanent.on_color, blinking.permanent.off_color) == (
        osdp.LEDColor.Amber,
        osdp.LEDColor.Blue,
    )
    assert peripheral.told(their.Buzzer) == [their.Buzzer(on_count=2, rep_count=1)]
    assert peripheral.told(their.Text) == [
        their.Text(
            control_code=osdp.TextControlCode(3),
            temp_time=5,
            offset_row=2,
            offset_col=3,
            data="Welcome",
        )
    ]


@plain_and_secure
async def test_a_makers_command_and_a_file(key):
    async with pair(key) as (peripheral, door, _):
        assert await door.manufacturer("00068E", b"hello") is None
        assert peripheral.told(their.Manufacturer) == [
            their.Manufacturer(vendor_code=0x8E0600, data=b"hello")
        ]
        peripheral.device.submit_event(
            osdp.events.ManufacturerReply(vendor_code=0x8E0600, data=b"hi")
        )
        assert await door.manufacturer("00068E", b"again", wait=20) == b"hi"
        await door.transfer_file(firmware := Random(1).randbytes(3000))
        assert peripheral.file == firmware


@plain_and_secure
async def test_a_new_address_and_speed(key):
    async with pair(key) as (peripheral, door, _):
        await door.set_address(9)
        await door.set_baudrate(38400)
        assert (door.address, door.bus.baudrate) == (9, 38400)
        assert peripheral.told(their.ComsetDone)[-1] == their.ComsetDone(address=9, baud_rate=38400)
        assert (await door.identity()).serial_number == 1001


@plain_and_secure
async def test_the_only_reader_needs_no_address(key):
    with on_a_pty(peripheral := Peripheral(5, key)) as cable:
        async with busmgr.open_bus(cable.port, 115200) as bus:
            door = handle(bus, None, key)
            await door.poll()
            peripheral.read_card(BADGE, 26)
            assert (await door.next_card()).number == 3456


@pytest.mark.parametrize("ack_is_lost", [False, True])
async def test_a_new_key(ack_is_lost):
    async with pair(KEY) as (peripheral, door, cable):

        def lose_the_ack(reply):
            if not peripheral.told(their.Keyset):
                return reply
            cable.spoil = lambda reply: reply
            return b"" if ack_is_lost else reply

        cable.spoil = lose_the_ack
        await door.set_key(OTHER_KEY)
        assert (peripheral.key, door.secure) == (bytes(OTHER_KEY), True)
        assert len(peripheral.told(their.Keyset)) == 1


@pytest.mark.parametrize(
    ("theirs", "ours", "reason"),
    [
        (OTHER_KEY, KEY, "key is not this one"),
        (None, KEY, "refuses the secure channel"),
        (KEY, None, "only over the secure channel"),
    ],
)
async def test_keys_that_do_not_match(theirs, ours, reason):
    with on_a_pty(Peripheral(1, theirs)) as cable:
        async with busmgr.open_bus(cable.port, 115200, retries=5) as bus:
            door = handle(bus, 1, ours)
            with pytest.raises(busmgr.LinkError, match=reason):
                await door.poll()
    assert [report.online for report in door.reports] == [False]


async def test_several_readers_with_lost_and_damaged_replies_and_power_cycles():
    keys = {1: KEY, 2: OTHER_KEY, 3: None, 126: KEY}
    peripherals = [Peripheral(address, key) for address, key in keys.items()]
    random, replies = Random(0), count()

    def spoil(reply):
        if (turn := next(replies) % 23) == 7:
            return b""
        damaged = bytearray(reply)
        damaged[random.randrange(1, len(reply))] ^= (turn == 15) << random.randrange(8)
        return bytes(damaged)

    async def keep_polling(door):
        while True:
            with suppress(busmgr.BusmgrError):
                await door.poll()

    def cards(door):
        return [bytes(arrival.card.uid) for arrival in heard(door, Arrival)]

    with on_a_pty(*peripherals) as cable:
        cable.spoil = spoil
        async with busmgr.open_bus(cable.port, 115200, packet_timeout=0.03, retries=20) as bus:
            doors = [handle(bus, address, key) for address, key in keys.items()]
            tasks = [asyncio.create_task(keep_polling(door)) for door in doors]
            sent = [[] for _ in doors]
            for life in range(3):
                for peripheral, door, own in zip(peripherals, doors, sent, strict=True):
                    peripheral.inputs = bytes([life % 2, 0])
                    peripheral.power_cycle()
                    state = [InputStates((life % 2 == 1, False))]
                    await until(lambda: heard(door, InputStates)[-1:] == state)  # noqa: B023
                    for tap in range(8):
                        own.append(bytes([peripheral.address, life, tap, 0]))
                        peripheral.read_card(own[-1])
                        await door.beep()
                await until(lambda: sum(map(len, map(cards, doors))) >= sum(map(len, sent)))
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            assert bus.counters.timeouts > 10 and bus.counters.bad_frames > 3
    assert list(map(cards, doors)) == sent
    assert [len(peripheral.told(their.Buzzer)) for peripheral in peripherals] == [24] * 4


async def test_a_damaged_command_that_ends_every_session_costs_no_card():
    peripherals = [Peripheral(address, KEY) for address in (1, 2, 3)]
    with on_a_pty(*peripherals) as cable:
        async with busmgr.open_bus(cable.port, 115200, retries=5) as bus:
            doors = [handle(bus, each.address, KEY) for each in peripherals]
            await asyncio.gather(*(door.poll() for door in doors))
            for _ in range(2):
                for peripheral in peripherals:
                    peripheral.read_card(BADGE, 26)
                cable.carry(bytes.fromhex("FF 53 09 09 00 04 61 00 00 00"))
                assert [(await each.poll()).number for each in doors] == [3456] * 3
                assert [await each.poll() for each in doors] == [None] * 3
            assert all(heard(door, Online) == [Online(True)] for door in doors)
            assert [len(heard(door, TamperState)) for door in doors] == [3] * 3  # once a session


@asynccontextmanager
async def their_panel(sim, key):
    async with serve_pty(SimLine(sim, baudrate=115200)) as pty:
        port, wire = serial.Serial(pty.port, 115200, timeout=0), Wire()
        info = osdp.PDInfo(sim.address, wire, scbk=key and bytes(key), baud_rate=115200)
        panel = osdp.ControlPanel([info], osdp.LogLevel.Emergency)

        async def refresh():
            while True:
                wire.heard += port.read(4096)
                panel.ctx.refresh()
                said, wire.said = wire.said, b""
                os.write(port.fd, said)
                await asyncio.sleep(0.002)

        task = asyncio.create_task(refresh())
        try:
            await until(lambda: panel.is_sc_active(1) if key else panel.is_online(1), 60)
            yield panel
        finally:
            task.cancel()
            await asyncio.wait([task])
            port.close()


@plain_and_secure
async def test_their_panel_works_our_simulated_reader(key):
    sim = SimOsdp(1, key=key, serial_number=77)
    async with their_panel(sim, key) as panel:
        assert (panel.get_pd_id(1).serial_number, sim.secure) == (77, key is not None)
        sim.read_wiegand(12, 3456)
        sim.press("7#")
        sim.set_input(2, True)
        await until(lambda: panel.event_queue[0].qsize() == 4)
        card, seven, enter, inputs = (panel.get_event(1) for _ in range(4))
        assert (card.data, card.bits, seven.data + enter.data) == (BADGE, 26, b"7\r")
        assert inputs.report == b"\0\0\1\0"
        lit = their.PermanentLEDParams(on_count=1, on_color=osdp.LEDColor.Amber)
        for command in (
            their.Output(output_no=3, control_code=osdp.OutputControlCode(2)),
            their.LED(permanent=lit),
            their.Buzzer(on_count=1, off_count=1, rep_count=3),
            their.Text(data="Mind the step"),
        ):
            assert panel.submit_command(1, command)
        await until(lambda: sim.text)
        assert (sim.outputs[3], sim.led, sim.beeps, sim.text) == (True, "amber", 3, "Mind the step")


async def test_their_panel_installs_a_key_in_our_simulated_reader():
    sim = SimOsdp(1, install_mode=True)
    async with their_panel(sim, KEY):
        await until(lambda: sim.key == KEY and sim.secure, 60)
