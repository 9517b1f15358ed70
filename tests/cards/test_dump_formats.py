import json
import re
import traceback
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busmgr.cards import Layout
from busmgr.cards.dump_formats import read_dump
from busmgr.sim import MifareClassic, Ultralight, UltralightC
from busmgr.sim.cards.ultralight import Ntag
from tests.cards.dumps import TEXT_FORMATS, A, eml, flipper, flipper_tag, locker, mct, proxmark, raw
from tests.support import KEY, hexes

TAG = "04112233445566"
each_format = pytest.mark.parametrize("save", TEXT_FORMATS)


def same(one, other):
    return (one.uid, one.layout, one.blocks) == (other.uid, other.layout, other.blocks)


@each_format
@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize("uid", ["89D41B81", TAG])
def test_every_format_gives_the_same_card(save, layout, uid):
    card = locker(layout, uid)
    assert same(MifareClassic.from_dump(save(card)), card)


@each_format
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: f"```text\n// saved today\n\x1b[32m{text}\x1b[0m\n```",
        lambda text: text.lower().encode("utf-16-be"),
        lambda text: ("\n" + text.replace("\n", " \t\n\n") + "\x1a").encode(),
    ],
)
def test_an_editor_does_no_harm(save, resave):
    assert same(MifareClassic.from_dump(resave(save(locker()))), locker())


@pytest.mark.parametrize(
    "save",
    [
        lambda card: raw(card).ljust(4096, b"\0"),
        lambda card: raw(card).hex(),
        lambda card: "\n".join(block.hex(" ") for block in card.blocks),
        lambda card: f"+UID: 89D41B81\n{mct(card)}",
        lambda card: json.dumps({"blocks": [block.hex() for block in card.blocks]}),
    ],
)
def test_their_cousins_are_read_too(save):
    assert same(MifareClassic.from_dump(save(locker())), locker())


def test_a_4k_whose_top_was_not_read_stays_a_4k():
    image = raw(locker(Layout.CLASSIC_4K))[:1024].ljust(4096, b"\0")
    assert read_dump(image).layout is Layout.CLASSIC_4K


def test_proxmarks_table_of_keys_fills_in_the_trailers():
    saved = json.loads(proxmark(locker()).replace(A, "0" * 12))
    saved["SectorKeys"] = {"1": {"KeyA": A}}
    assert same(MifareClassic.from_dump(json.dumps(saved)), locker())


def test_what_was_not_read_is_no_key_and_opens_to_none():
    lines = mct(locker()).splitlines()[:10]
    lines[6], lines[9] = "-" * 32, lines[9][:20] + "-" * 12
    text = "\n".join([*lines, "+Sector: 2", "No keys found (or dead sector)"])
    places = [(sector, kind) for sector, kind, _ in read_dump(text).secrets()]
    assert places == [(0, "A"), (0, "B"), (1, "A")]
    card = MifareClassic.from_dump(text)
    assert (card.layout, card.blocks[4], card.blocks[7][:6]) == (
        locker().layout,
        bytes(16),
        hexes(A),
    )
    assert {card.blocks[11][:6], card.blocks[7][10:]}.isdisjoint({bytes(KEY), bytes(6)})


def test_without_block_0_the_uid_comes_from_a_heading_or_not_at_all():
    text = re.sub(r"Block 0: .*", "Block 0:" + " ??" * 16, flipper(locker()))
    assert same(MifareClassic.from_dump(text), locker())
    with pytest.raises(ValueError, match="does not give the card's UID"):
        MifareClassic.from_dump(mct(locker()).split("\n", 5)[5])


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (eml(locker()).replace(A, A[:-1]), "line 8 should have 32 hex digits"),
        (eml(locker())[:-33], "63 blocks"),
        (mct(locker()).replace(A, A[:-1] + "O"), "line 10 should"),
        (mct(locker()).replace("Sector: 2\n", "Sector: 1\n"), "line 11 repeats"),
        (mct(locker()).replace("+Sector: 2\n", ""), "sector 1, from line 7, has 8 blocks"),
        (flipper(locker()).replace("Block 7:", "Block 7"), "line 13 is damaged"),
        (flipper(locker()).replace("Block 63", "Block 256"), "ends at 255"),
        ("Filetype: Flipper NFC device\nDevice type: Mifare DESFire\n", "holds no MIFARE Classic"),
        (proxmark(locker())[:-40], "not valid JSON"),
        ('{"a":' * 50_000, "nested too deeply"),
        (raw(locker())[:-1], "not 1023"),
        (f"{A}\n" * 64, "not a card's dump"),
        (b"", "is empty"),
        (bytes(2**20 + 1), "over 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_damaged_dump_is_explained_without_a_key(data, problem):
    with pytest.raises(ValueError, match=problem) as caught:
        MifareClassic.from_dump(data)
    error = caught.value.with_traceback(caught.tb.tb_next)
    shown = traceback.TracebackException.from_exception(error, capture_locals=True)
    assert A[:8] not in "".join(shown.format()).upper()


@pytest.mark.parametrize("tag", [Ultralight(TAG), UltralightC(TAG), Ntag(TAG), Ntag(TAG, 215)])
@pytest.mark.parametrize(
    "save",
    [
        lambda tag: b"".join(tag.pages),
        lambda tag: bytes(56) + b"".join(tag.pages),
        lambda tag: "00000000\n" * 14 + "\n".join(page.hex() for page in tag.pages),
        lambda tag: json.dumps({"blocks": {n: page.hex() for n, page in enumerate(tag.pages)}}),
        flipper_tag,
    ],
)
def test_a_tag_is_read_from_each_format(tag, save):
    tag.pages[15] = b"last"
    copy = Ultralight.from_dump(save(tag))
    assert (type(copy), copy.uid, copy.pages) == (type(tag), tag.uid, tag.pages)
    with pytest.raises(ValueError, match="Ultralight or NTAG"):
        MifareClassic.from_dump(save(tag))


def test_pages_that_were_not_read_do_not_lock_the_simulated_tag():
    tag = Ntag(TAG)
    tag.pages[20:] = [bytes(4)] * 25
    assert Ultralight.from_dump(flipper_tag(tag, read=20)).pages == Ntag(TAG).pages


@given(st.sampled_from(TEXT_FORMATS), st.integers(0, 900), st.integers(0, 40), st.text(max_size=4))
def test_an_edit_anywhere_is_read_or_refused(save, at, cut, new):
    text = save(locker(Layout.MINI))
    with suppress(ValueError):
        assert {*map(len, MifareClassic.from_dump(text[:at] + new + text[at + cut :]).blocks)} == {
            16
        }
