"""A driver from another package joins in through an entry point."""

import pytest

import busmgr
from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.diagnosis import estimate_round
from busmgr.commissioning.scan import Scan
from busmgr.readers import NotAFrameError
from busmgr.readers.probe import Probe
from busmgr.readers.toolkit import Answer, Frame, Toolkit, find_toolkit, sift
from tests.support import Script


class Plain(busmgr.RfidM1):
    model = protocol = "plain"
    baudrates = (1200,)
    addresses = range(1, 4)


class PlainToolkit(Toolkit):
    """A request is "?" and an address. A reply is "=", the address and one letter of version."""

    models = (Plain,)

    def dissect(self, buffer, asked):
        if not buffer.startswith(b"?"):
            raise NotAFrameError
        return Frame("request", "Who", address=buffer[1], secret=False), 2

    def greeting(self, address):
        return b"?%c" % address

    def answers_in(self, data):
        def parse(buffer):
            return (buffer[:3], 3) if len(buffer) >= 3 else None

        return sift(data, b"=", parse, lambda frame: Answer(frame[1], chr(frame[2])))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (metadata := tmp_path / "plain-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: plain\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        f"[busmgr.toolkits]\nplain = {__name__}:PlainToolkit"
    )
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.looptime
async def test_it_is_searched_for_and_decoded(installed):
    async with busmgr.open_bus(Script((b"?\x02", b"=\x02k")), 1200) as bus:
        found = [each async for each in Scan(Probe(bus), baudrate=1200).findings()]
    assert [(each.model, each.address, each.version) for each in found] == [(Plain, 2, "k")]
    (piece,) = Decoder(find_toolkit(Plain)).pieces(b"?\x02")
    assert (piece.command, piece.address) == ("Who", 2)


def test_without_a_toolkit_its_round_is_unknown():
    bus = busmgr.open_bus("unused")
    assert estimate_round(bus, [Plain(bus)]) is None
    with pytest.raises(busmgr.UnsupportedError, match="plain driver has no toolkit"):
        find_toolkit(Plain)
