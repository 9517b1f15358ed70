"""Every kind of gateway, on loopback and in real time."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

import busmgr
from busmgr.bus.ports import listen, rfc2217
from busmgr.bus.ports.locate import connector_for
from busmgr.bus.ports.telnet import PortCommand, Telnet, escape
from busmgr.readers.probe import Probe
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, SimSl500, serve_tcp
from busmgr.sim.serve import dial_tcp
from tests.servers import HOST, free_port
from tests.support import hexes, until

each_kind = pytest.mark.parametrize("kind", ["socket", "rfc2217", "listen"])


def served(kind, line):
    if kind == "listen":
        return dial_tcp(line, free_port())
    return serve_tcp(line, rfc2217=kind == "rfc2217")


def peer_for(url):
    return HOST if url.startswith("listen") else None


def bus_on(url, *arguments, **options):
    return busmgr.open_bus(url, *arguments, peer=peer_for(url), **options)


def site_on(url):
    line = {"port": url, "peer": peer_for(url)}
    reader = {"line": "yard", "model": "rfid-m1", "address": 1}
    return busmgr.Manager.from_dict({"lines": {"yard": line}, "readers": {"gate": reader}})


@asynccontextmanager
async def scripted_gateway(scheme, play):
    """`play` gets each connection's reader and writer."""
    tasks = []

    async def serve(reader, writer):
        tasks.append(asyncio.current_task())
        with suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await play(reader, writer)
        writer.close()

    async with await asyncio.start_server(serve, HOST, 0) as server:
        try:
            yield f"{scheme}://{HOST}:{server.sockets[0].getsockname()[1]}"
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks)


@each_kind
@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_card_is_read_and_each_connection_is_counted(kind, run):
    async def main():
        (sim := SimRfidM1(0xFF)).present(card := MifareClassic("46FFA6B8"))
        async with served(kind, SimLine(sim)) as gateway, bus_on(gateway.port) as bus:
            door = busmgr.RfidM1(bus, 0xFF)
            assert (await door.poll()).uid == card.uid
            assert bus.is_gateway and bus.can_set_baudrate is (kind == "rfc2217")
            gateway.hang_up()
            await until(lambda: bus.line.dials == 2)
            assert (await door.poll()).uid == card.uid

    run(main())


@each_kind
async def test_an_old_reply_sent_on_connecting_answers_nothing(kind):
    async with served(kind, SimLine(SimSl500(0x1211))) as gateway:
        gateway.greeting = hexes("AA BB 09 00 11 12 04 01 00 4F 4C 44 41")  # the model is "OLD"
        async with bus_on(gateway.port, 19200) as bus:
            assert (await busmgr.Sl500(bus, 0x1211).version()).startswith("SL500")


async def test_a_greeting_in_pieces_is_dropped_whole_and_one_with_no_end_does_not_hang():
    async def play(reader, writer):
        for _ in range(pieces):
            writer.write(b"old")
            await asyncio.sleep(0.02)
        await reader.read()

    async with scripted_gateway("socket", play) as url:
        pieces = 10
        async with bus_on(url, allowance=0.5) as bus:
            assert await Probe(bus).ask(b"", 0.05) == b"" and bus.counters.noise_bytes == 0
        pieces = 10**6
        async with bus_on(url) as bus:
            await until(lambda: bus.counters.noise_bytes)


@pytest.mark.parametrize(
    ("greeting", "logged"),
    [(b"\r\nAcme NPort 5\r\n", ["Acme NPort 5"]), (b"A0A1A2A3A4A5\r\nN\r\n", []), (b"\x02key", [])],
)
async def test_a_banner_is_logged_once_and_an_old_reply_never(greeting, logged):
    async with serve_tcp(SimLine()) as gateway:
        gateway.greeting = greeting
        with capture_logs() as logs:
            async with bus_on(gateway.port) as bus:
                gateway.hang_up()
                await until(lambda: bus.line.dials == 2)
    assert [each["banner"] for each in logs if "banner" in each] == logged
    assert "A0A1" not in str(logs)


@each_kind
async def test_a_busy_gateway_is_one_outage_that_quotes_it(kind):
    async with served(kind, SimLine(SimRfidM1(1))) as gateway:
        gateway.busy, gateway.greeting = True, b"Port already in use\r\n"
        async with site_on(gateway.port) as site:
            events = site.events()
            await until(lambda: gateway.connections >= 4)
            gateway.busy, gateway.greeting = False, b""
            down, up, online = [await anext(events) for _ in range(3)]
    assert (down.kind, up.kind, online.kind) == ("line_down", "line_up", "reader_online")
    assert '"Port already in use"' in down.reason


async def test_a_gateway_that_is_slow_to_say_it_is_busy_does_not_flap():
    dials = []

    async def play(reader, writer):
        dials.append(writer)
        await asyncio.sleep(0.4)
        writer.write(b"Port already in use\r\n")

    async with scripted_gateway("socket", play) as url, bus_on(url, allowance=0.1) as bus:
        await until(lambda: len(dials) == 3)
        assert bus.line.dials == 1 and "Port already in use" in bus.line.scheduler.down


@pytest.mark.parametrize("delay", [0, 0.4])
@pytest.mark.parametrize("opening", [b"\xff\xfb\x03", b"Welcome\r\n\xff\xfd\x00"])
async def test_telnet_is_named_however_late_it_shows(opening, delay):
    async def play(reader, writer):
        await asyncio.sleep(delay)
        for byte in opening:
            writer.write(bytes([byte]))
            await asyncio.sleep(0.001)
        await reader.read()

    async with scripted_gateway("socket", play) as url, site_on(url) as site:
        down = await anext(event async for event in site.events() if event.kind == "line_down")
    assert "speaks telnet" in down.reason and "rfc2217://" in down.reason


class Recorder:
    heard = b""

    def data_received(self, data):
        self.heard += data

    def connection_lost(self, error):
        pass


@each_kind
async def test_a_port_that_only_listens_drops_nothing(kind):
    async with served(kind, SimLine()) as gateway:
        gateway.greeting = b"\x02" * 600
        line, recorder = bus_on(gateway.port).line, Recorder()
        settings = replace(line.settings, listen_only=True)
        port = await line.connection.connector.connect(recorder, settings)
        await until(lambda: recorder.heard == gateway.greeting)
        await port.aclose()
        await line.aclose()


@each_kind
async def test_a_request_left_in_a_stalled_connection_is_never_delivered(kind):
    loop, far = asyncio.get_running_loop(), socket.socket()
    far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)  # a small window is soon full
    far.setblocking(False)
    number = free_port()
    url = f"{kind}://{HOST}:{number}"
    connector, settings = connector_for(url, peer_for(url)), bus_on(url).line.settings
    if kind == "listen":
        opening = asyncio.create_task(connector.connect(Recorder(), settings))
        await until(lambda: connector._server and connector._server.is_serving())
        await loop.sock_connect(far, (HOST, number))
    else:
        with far as server:
            server.bind((HOST, number))
            server.listen()
            opening = asyncio.create_task(connector.connect(Recorder(), settings))
            far, _ = await loop.sock_accept(server)
        if kind == "rfc2217":
            far.send(hexes("FF FD 2C"))
    with far:
        port = await opening
        port.write(bytes(8192))
        port.write(b"unlock")
        await port.aclose()
        if kind == "listen":
            connector.stop_listening()
        received = b""
        with pytest.raises(ConnectionResetError):
            while data := await loop.sock_recv(far, 65536):
                received += data
    assert bytes(100) in received and b"unlock" not in received


@each_kind
async def test_a_gateway_gone_silent_is_given_up_for_a_new_connection(kind):
    async with served(kind, SimLine(SimRfidM1(1))) as gateway, bus_on(gateway.port) as bus:
        gateway.go_silent()
        assert await busmgr.RfidM1(bus, 1, retries=40).version()
        assert bus.line.dials == gateway.connections >= 2


# RFC 2217


async def test_rfc2217_sends_the_bytes_of_the_standard_and_needs_no_answer_to_them():
    heard = []

    async def play(reader, writer):
        heard.append(await reader.readexactly(15))
        writer.write(hexes("FF FD 2C  FF FB 01  FF FD 18"))
        heard.append(await reader.readuntil(b"end"))
        writer.write(hexes("01 FF FF  FF FA 2C 6B 30 FF F0  FF F1  0D 00"))
        await reader.read()

    async with scripted_gateway("rfc2217", play) as url:
        async with bus_on(url, 0xFF00, parity="even", stopbits=2) as bus:
            assert await Probe(bus).ask(b"\xff\rend", 5, until=bool) == hexes("01 FF 0D 00")
    assert heard == [
        hexes("FF FB 00  FF FD 00  FF FB 03  FF FD 03  FF FB 2C"),
        hexes(
            "FF FE 01  FF FC 18  FF FA 2C 01 00 00 FF FF 00 FF F0  FF FA 2C 02 08 FF F0"
            "FF FA 2C 03 03 FF F0  FF FA 2C 04 02 FF F0  FF FA 2C 05 01 FF F0"
            "FF FA 2C 0C 03 FF F0  FF FF 0D 65 6E 64"
        ),
    ]


async def test_rfc2217_changes_speed_and_keeps_it_over_a_redial():
    async with serve_tcp(SimLine(SimRfidM1(1), baudrate=19200), rfc2217=True) as gateway:
        async with bus_on(gateway.port, 9600) as bus:
            door = busmgr.RfidM1(bus, 1)
            with pytest.raises(busmgr.ReplyTimeoutError), busmgr.timing(retries=0):
                await door.version()
            gateway.hang_up()
            await until(lambda: gateway.connections == 2)
            bus.set_baudrate(19200)  # while the new connection is still being set up
            await bus.wait_until_up()
            assert await door.version()


async def test_a_speed_that_the_gateway_refuses_is_an_error():
    async def play(reader, writer):
        telnet = Telnet(writer.write)
        while data := await reader.read(100):
            for code, value in telnet.feed(data):
                writer.write(PortCommand(code + 100, 9615 if code == 1 else value).encode())

    async with scripted_gateway("rfc2217", play) as url:
        with pytest.raises(busmgr.LineDownError, match="refuses 14400 baud"):
            await bus_on(url, 14400).__aenter__()
        async with bus_on(url, 9600) as bus:
            with pytest.raises(busmgr.LineDownError, match="refuses 14400 baud"):
                await Probe(bus).set_baudrate(14400)
            assert (bus.baudrate, bus.is_up) == (9600, True)


async def test_a_raw_gateway_given_as_rfc2217_is_named(monkeypatch):
    monkeypatch.setattr(rfc2217, "_NEGOTIATION_TIMEOUT", 0.1)
    async with serve_tcp(SimLine()) as gateway:
        with pytest.raises(busmgr.LineDownError, match=r"does not speak RFC 2217.*socket://"):
            await bus_on(gateway.port.replace("socket", "rfc2217")).__aenter__()


LINE_BYTES = st.lists(st.sampled_from(b"\xff\xfa\xf0\xfb\r\x00,"), max_size=12).map(bytes)


@given(LINE_BYTES, LINE_BYTES, st.integers(0, 2**32 - 1), st.integers(1, 9))
def test_telnet_gives_the_same_however_the_stream_is_cut(before, after, speed, size):
    stream = escape(before) + PortCommand(101, speed).encode() + escape(after)
    telnet = Telnet(print)
    pieces = [p for at in range(0, len(stream), size) for p in telnet.feed(stream[at : at + size])]
    at = pieces.index((101, speed))
    assert (b"".join(pieces[:at]), b"".join(pieces[at + 1 :])) == (before, after)


def test_a_telnet_command_with_no_end_is_given_up():
    telnet = Telnet(print)
    assert list(telnet.feed(b"\xff\xfa" + bytes(2000))) == []
    assert list(telnet.feed(b"next")) == [b"next"]


# Gateways that dial in


@pytest.mark.parametrize(
    ("url", "peer", "problem"),
    [
        ("listen://127.0.0.1:4001", None, "needs peer"),
        ("listen://127.0.0.1:4001", "gateway.example", "not 'gateway.example'"),
        ("listen://127.0.0.1:4001", "::1", "listen on an IPv6 address"),
        ("socket://127.0.0.1:4001", HOST, "peer is for a gateway that dials in"),
    ],
)
def test_peer_belongs_with_listen(url, peer, problem):
    with pytest.raises(busmgr.ConfigError, match=problem):
        busmgr.open_bus(url, peer=peer)


async def test_only_the_peer_may_dial_in_and_a_failed_open_frees_the_port(monkeypatch):
    monkeypatch.setattr(listen, "_DIAL_IN_TIMEOUT", 1)
    line, number = SimLine(SimRfidM1(1)), free_port()
    async with dial_tcp(line, number) as gateway:
        with pytest.raises(busmgr.LineDownError, match=r"127\.0\.0\.1 did and was refused"):
            await busmgr.open_bus(gateway.port, peer="127.0.0.2").__aenter__()
    socket.create_server((HOST, number)).close()


async def test_a_stranger_disturbs_nothing_and_the_peers_newest_connection_wins():
    line, number = SimLine(SimRfidM1(1)), free_port()
    async with dial_tcp(line, number) as gateway, bus_on(gateway.port) as bus:
        with pytest.raises(busmgr.LineDownError, match="cannot listen"):
            await bus_on(gateway.port).__aenter__()
        with pytest.raises(ConnectionResetError):
            reader, writer = await asyncio.open_connection(
                HOST, number, local_addr=("127.0.0.2", 0)
            )
            await reader.read()
        assert await busmgr.RfidM1(bus, 1).version() and bus.line.dials == 1

        _, writer = await asyncio.open_connection(HOST, number)
        await until(lambda: gateway.connections == 2 and bus.line.dials >= 2)
        writer.close()
