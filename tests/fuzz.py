"""`make fuzz`: coverage-guided fuzzing of all that reads a reader's bytes or a user's text.

Each target may raise only the errors that its callers expect. The arguments are a target, a folder
for its corpus, and any of libFuzzer's.
"""

import struct
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["busmgr"]):
    import busmgr
    from busmgr.bus import Discarded, Done, Send
    from busmgr.cards.type2 import MessageArea
    from busmgr.cli.captures.text import formatter
    from busmgr.cli.shared.files import as_text
    from busmgr.commissioning.captures.capture import LayoutError
    from busmgr.commissioning.captures.conversation import best_reading, decode_capture
    from busmgr.commissioning.captures.decoder import Decoder
    from busmgr.commissioning.captures.layouts import readings
    from busmgr.commissioning.keys import parse_key_line, parse_keys, read_keys
    from busmgr.readers import aabb, acg, osdp, rfid_m1, rhmmf1rw
    from busmgr.readers.acg import dialogues, tags
    from busmgr.readers.models import MODELS, find_model
    from busmgr.readers.sessions.ndef_records import decode_records
    from busmgr.readers.toolkit import find_toolkit
    from busmgr.service.config import load_config
    from busmgr.sim import MifareClassic, SimLine, Ultralight
    from tests.cards import dumps
    from tests.readers.osdp.fuzzing import fuzz_link

    TOOLKITS = {model: find_toolkit(model) for model in map(find_model, MODELS.names())}

TABLES = {
    busmgr.RfidM1: rfid_m1.commands.BY_CODE,
    busmgr.Sl500: aabb.commands.BY_CODE,
    busmgr.AcgDual: acg.command.BY_CODE,
    busmgr.AcgDualAscii: acg.command.BY_CODE,
    busmgr.Rhmmf1rw: rhmmf1rw.commands.BY_CODE,
}
COMMANDS = [(model, command) for model, table in TABLES.items() for command in table.values()]
# OSDP's exchanges need a link with some history, which `osdp_link` gives them.
OVERHEARD = COMMANDS + [(busmgr.Osdp, command) for command in osdp.commands.BY_CODE.values()]
DECODERS = [command.decode for _, command in OVERHEARD]
DECODERS += [read for shape in tags._FORMATS for read in (shape.card, shape.activation)]
SCRATCH = tempfile.TemporaryDirectory()


def chunk(source, model, command):
    """Raw bytes, or bytes inside a valid frame, which chance alone would seldom make."""
    form, status = source.ConsumeIntInRange(0, 2), source.ConsumeIntInRange(0, 255)
    data = source.ConsumeBytes(source.ConsumeIntInRange(1, 22 if model is busmgr.Rhmmf1rw else 60))
    if not (form and data):
        return data
    code, is_reply = command.code, form == 1
    match model.model:
        case "rfid-m1" if is_reply:
            return rfid_m1.frames.encode_reply(0x80, 0, status, data[1:])
        case "rfid-m1":
            return rfid_m1.frames.encode_request(0x80, 0, code[0], 0, data[1:])
        case "sl500" if is_reply:
            return aabb.frames.encode_reply(0, code, status, data[1:])
        case "sl500":
            return aabb.frames.encode_request(0, code, data[1:])
        case "acg-dual":
            return acg.frames.encode(*((0, data) if is_reply else (1, command.binary(data[1:]))))
        case "osdp":
            address, code = (0x81, status) if is_reply else (1, code[0])
            return osdp.frames.encode(address, 1, code, data[1:], crc=bool(data[0] & 1))
        case "acg-dual-ascii":
            return data.hex().encode() + b"\r\n" if is_reply else command.ascii(data[1:])
    return b"\x06\x02" + rhmmf1rw.frames.encode_block(
        0x20, status if is_reply else code[0], data[1:]
    )


def decoders(source):
    with suppress(ValueError, struct.error):
        source.PickValueInList(DECODERS)(source.ConsumeBytes(300))


def exchanges(source):
    model, command = source.PickValueInList(COMMANDS)
    reader = model(bus := busmgr.open_bus(SimLine()))
    bus.line.scheduler.clock = float  # an open line has its loop's
    choices = [reader.driver.exchange(command, bytes(2)), reader.driver.fence()]
    if reader.protocol == "acg":
        stream = dialogues.Stream(
            reader.driver.link, acg.commands.CONTINUOUS_READ, id, lambda: False
        )
        choices += [dialogues.TagList(reader.driver.link), dialogues.RollCall(9600), stream]
    exchange = source.PickValueInList([choice for choice in choices if choice])
    exchange.discarded = Discarded()
    step = exchange.start()
    with suppress(busmgr.ReaderError):
        while source.remaining_bytes() and not isinstance(step, Done):
            if isinstance(step, Send) and step.data:
                exchange.sent()
            if source.ConsumeBool():
                step = exchange.feed(chunk(source, model, command))
            elif exchange.mid_frame:
                step = exchange.stalled()
            elif (step := exchange.expired()) is None:
                break
            assert isinstance(exchange.reply, bytes)


def captures(source):
    model, command = source.PickValueInList(OVERHEARD)
    toolkit, stream = TOOLKITS[model], b"".join(chunk(source, model, command) for _ in range(4))
    assert sum(piece.size for piece in Decoder(toolkit).pieces(stream)) == len(stream)
    with suppress(busmgr.UnsupportedError):
        toolkit.answers_in(stream)


def layouts(source):
    """The input is a file as it stands, so that samples can seed it."""
    data = source.ConsumeBytes(source.remaining_bytes())
    toolkit = list(TOOLKITS.values())[len(data) % len(TOOLKITS)]
    try:
        capture = best_reading(readings(data, as_text(data)), toolkit)
    except ValueError as error:
        if isinstance(error, LayoutError) or str(error).startswith(("the input", "there is no")):
            return
        raise  # Python's own message would name no line, and might quote a key
    if sum(len(chunk.data) for chunk in capture.chunks) > 10_000:
        return  # what * stands for: slow, and nothing new
    remarks = []
    pieces = list(decode_capture(capture, toolkit, remarks.append))
    held = sum(c.withheld.size if c.withheld else len(c.data) for c in capture.chunks)
    assert sum(piece.size for piece in pieces) == held or any("Left out" in r for r in remarks)
    for piece in pieces:
        formatter(None, as_json=False)(piece)


def cards(source):
    data = source.ConsumeBytes(source.remaining_bytes())
    text = data.decode(errors="replace")
    for read in MifareClassic.from_dump, Ultralight.from_dump:
        with suppress(ValueError):
            read(data)
    for read in parse_keys, parse_key_line, lambda _: read_keys(data, as_text(data)):
        with suppress(ValueError):
            read(text)


def ndef(source):
    data = source.ConsumeBytes(1024)
    memory = data.ljust(1024, b"\0")
    with suppress(ValueError):
        decode_records(data)
    with suppress(ValueError):
        MessageArea.find(memory, range(4, 226)).message(memory)


def osdp_link(source):
    fuzz_link(source.ConsumeBytes(4096))


def configs(source):
    (path := Path(SCRATCH.name, "site.toml")).write_bytes(source.ConsumeBytes(4096))
    for read in load_config, busmgr.ChannelKey.from_file:
        with suppress(busmgr.ConfigError):
            read(path)


def seeds(target):
    """Files to start from, where chance would never find a format."""
    if target is cards:
        return [save(dumps.locker()).encode() for save in dumps.TEXT_FORMATS]
    if target is ndef:
        record = bytes.fromhex("D1 01 05 54 02") + b"enhi"
        return [record, bytes(12) + bytes.fromhex("E1 10 6D 00 03 09") + record + b"\xfe"]
    folder = {layouts: "tests/commissioning/captures/samples", configs: "configs"}.get(target)
    return (
        [
            path.read_bytes()[: 700 if target is layouts else 4096]
            for path in sorted(Path(folder).iterdir())
        ]
        if folder
        else []
    )


if __name__ == "__main__":
    target, corpus = globals()[sys.argv.pop(1)], Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(target)):
        (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, lambda data: target(atheris.FuzzedDataProvider(data)))
    atheris.Fuzz()
