"""Work grows with the input's size and no faster, whatever its shape."""

from contextlib import suppress
from random import Random

import pytest

from busmgr.commissioning.captures.decoder import Decoder
from busmgr.commissioning.captures.layouts import readings
from busmgr.readers.toolkit import all_toolkits
from tests.support import hexes

STARTS = ["", "00000000  ", 'write(3, "a", 1) = 1\nwrite(3, "', "line=a frame=AA BB\n"]


@pytest.mark.parametrize("toolkit", all_toolkits(), ids=lambda toolkit: toolkit.models[0].model)
def test_the_toolkit_is_shown_each_byte_a_bounded_number_of_times(toolkit, monkeypatch):
    dissect, sizes = toolkit.dissect, []
    monkeypatch.setattr(toolkit, "dissect", lambda *a: sizes.append(len(a[0])) or dissect(*a))
    damaged = "AABB05000000040106", "0045004403", "0280010A01008B03", "020101730003"
    for unit in (
        *map(hexes, ("00", "0203", "530009000461 01C066", *damaged)),
        Random(0).randbytes(64),
    ):
        sizes.clear()
        data = b"\1" + unit * (2000 // len(unit))
        assert sum(piece.size for piece in Decoder(toolkit).pieces(data)) == len(data)
        assert len(sizes) < 6 * len(data) and max(sizes) <= 1600


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("unit", [" ", "a", "z", "1", "<", "\r", "a.", "\x1b[1"])
def test_one_huge_line_is_read_or_refused(start, unit):
    """A pattern that went back over it for each character would take 10¹⁰ steps, and time out."""
    text = start + unit * (150_000 // len(unit)) + "!"
    with suppress(ValueError):
        for reading in readings(text.encode(), text):
            assert isinstance(reading, ValueError) or len(reading.chunks) <= 2
