import codecs
import os
import re
import tomllib
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from busmgr import ConfigError, Key, Manager, RfidM1
from busmgr.readers.models import MODELS
from busmgr.service.config import LineConfig, ReaderConfig, load_config, to_toml
from busmgr.service.config.text import MAX_BYTES

ROOT = Path(__file__).parents[2]
SECRET = "A1B2C3D4E5F6"
SITE = f"""\
[lines.lobby]
port = "/dev/ttyUSB0"

[readers."Café"]
line = "lobby"
model = "rfid-m1"
address = 31

[keys]
staff = "{SECRET}"
"""
SECOND = '[readers.second]\nline = "lobby"\nmodel = "rfid-m1"\n'


class Homemade(RfidM1):
    model = "homemade"
    factory_baudrate = 9600

    def __init__(self, bus, address=None, *, gain=1, **options):
        if gain not in range(8):
            raise ValueError("gain must be from 0 to 7")
        self.gain = gain
        super().__init__(bus, address, **options)


@pytest.fixture(autouse=True)
def out_of_tree_model(monkeypatch):
    entry = EntryPoint("homemade", f"{__name__}:Homemade", "busmgr.readers")
    monkeypatch.setattr("busmgr.readers.models.entry_points", lambda group: [entry])


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "site.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def complaint(path):
    with pytest.raises(ConfigError) as caught:
        load_config(path)
    message = str(caught.value)
    assert caught.value.__context__ is None
    assert message.startswith(str(path)) and message.isprintable()
    return message.removeprefix(str(path))


def with_line_key(text):
    return SITE.replace("\n\n", f"\n{text}\n\n", 1)


def test_a_clean_file(save):
    site = Manager.from_file(save(SITE))
    assert (site.lines["lobby"].baudrate, site.readers["Café"].address) == (115200, 31)
    assert site.keys == {"staff": Key(SECRET)}
    assert SECRET not in repr(load_config(save(SITE))).upper()


SAME = {
    "utf-8 mark": SITE.encode("utf-8-sig"),
    "two marks": codecs.BOM_UTF8 + SITE.encode("utf-8-sig"),
    **{name: SITE.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "utf-16-be mark": codecs.BOM_UTF16_BE + SITE.encode("utf-16-be"),
    "cp1252": SITE.encode("cp1252"),
    "mixed": SITE.encode() + "# Tür\n".encode("cp1252") + "# 入口、受付\n".encode("shift-jis"),
    "crlf": SITE.replace("\n", "\r\n"),
    "cr": SITE.replace("\n", "\r"),
    "dos end of file": SITE + "\x1a",
    **{f"address {it}": SITE.replace("31", it) for it in ("0x1F", '"0x1F"', '"0X1f"', '" 031 "')},
    "padded port": SITE.replace('USB0"', 'USB0 "'),
    "model": SITE.replace("rfid-m1", "RFID_M1"),
    "key with spaces": SITE.replace(SECRET, "a1 b2 c3 d4 e5 f6"),
    "key as a table": SITE.replace(f'"{SECRET}"', '{ key = "A1:B2:C3:D4:E5:F6", kind = "a" }'),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_files_as_people_save_them(save, content):
    assert load_config(save(content)) == load_config(save(SITE))


@pytest.mark.parametrize(("text", "warnings"), [(SITE, 1), (SITE.replace("é", "e") + "# é", 0)])
def test_a_guessed_code_page_is_mentioned_only_if_it_matters(save, text, warnings):
    with capture_logs() as logs:
        load_config(save(text.encode("cp1252")))
    assert ["Windows-1252" in log["event"] for log in logs] == [True] * warnings


def test_settings_reach_the_bus_and_the_handle(save):
    text = with_line_key('baudrate = "9600"\necho = true\nparity = "Even"\nretries = 5')
    site = Manager.from_file(save(text.replace("= 31", "= 31\nbyte_timeout = 0.2")))
    settings, timing = site.lines["lobby"].line.settings, site.readers["Café"].driver.channel.timing
    assert (settings.baudrate, settings.echo, settings.parity) == (9600, "on", "even")
    assert (timing.retries, timing.byte_timeout) == (5, 0.2)


def test_a_model_from_another_package_has_its_own_keys_and_speed(save):
    site = Manager.from_file(save(SITE.replace('"rfid-m1"', '"Homemade"\ngain = 7')))
    assert (site.readers["Café"].gain, site.lines["lobby"].baudrate) == (7, 9600)


MISTAKES = [
    ("", r": has no lines; add"),
    ('[lines.a]\nport = "x"', r": has no readers; add"),
    (SITE.replace("[lines", "[line"), r": unknown key 'line'; did you mean 'lines'\?"),
    (SITE.replace("port", "Prot"), r": lines.lobby: unknown key 'Prot'; did you mean 'port'\?"),
    (SITE.replace("address", "adress"), r': readers."Café": .* did you mean \'address\'\?'),
    (SITE.replace("address", "families"), r"unknown key 'families'; choose from .*poll_interval"),
    (SITE.replace("address", "name"), r"unknown key 'name'"),
    (SITE.replace('model = "rfid-m1"', ""), r'"Café".model: is missing; add it'),
    (SITE.replace("rfid-m1", "rfid-m2"), r"unknown model 'rfid-m2'; did you mean 'rfid-m1'\?"),
    (SITE.replace('= "lobby"', '= "Lobby"'), r"line: there is no line 'Lobby'; did you mean 'lob"),
    (SITE.replace("31", "256"), r'"Café": address must be a whole number from 1 to 255'),
    (SITE.replace("31", "true"), r"address: must be a number"),
    (SITE.replace("31", '"1F"'), r"address: must be a whole number, such as 31 or 0x1F"),
    (SITE + SECOND + "address = 0x1F", r"readers.second: .*Café: duplicate address 31; give"),
    (SITE + SECOND, r"readers.second: .* must be alone on its line"),
    (SITE + SECOND.replace("rfid-m1", "homemade"), r"baudrate: is needed.*homemade at 9600"),
    (SITE + SECOND.replace('"rfid-m1"', '"homemade"\ngian = 1'), r"did you mean 'gain'"),
    (SITE.replace('"rfid-m1"', '"homemade"\ngain = 9'), r'"Café": gain must be from 0 to 7'),
    (SITE + '[lines.b]\nport = "/dev/../dev/ttyUSB0"', r"lines.b.port: is the same port as"),
    (with_line_key("baudrate = 1152000"), r"baudrate: the rfid-m1 cannot run at 1152000; use 96"),
    (with_line_key("byte_timeout = 30"), r"byte_timeout: is in seconds"),
    (with_line_key("byte_timeout = 0"), r"lines.lobby: byte_timeout must be more than 0"),
    (with_line_key("allowance = nan"), r"allowance: must be a finite number"),
    (with_line_key('parity = "mark"'), r"parity: must be 'none', 'even' or 'odd'"),
    (SITE.replace("/dev/ttyUSB0", "telnet://a:1"), r"lines.lobby: cannot use .*socket://"),
    (SITE.replace("/dev/ttyUSB0", r"a\u0000"), r"port: must be a path"),
    (SITE.replace("Café", r"\u001b[2J"), r"a name has 1 to 100 printable characters"),
    (SITE.replace("[lines.lobby]", "[lines]"), r"lines.port: must be a table"),
    (SITE.replace('[readers."Café"]', "[[readers]]"), r"readers: must be a table"),
    (SITE + "[lines.lobby]", r", line 11: this name has been used already"),
    (SITE.replace('"rfid-m1"', "rfid-m1"), r", line 6: not valid TOML; .*double quotes"),
    (SITE.replace('"rfid-m1"', "\u201crfid-m1\u201d"), r", line 6: .*curly quotes"),
    (SITE.replace('"Café"', "Café"), r", line 4: .*with quotes"),
    (SITE.replace("31", "031"), r", line 7: .*leading zero"),
    ("a = " + "[" * 5000, r"too deeply nested"),
    (b"PK\x03\x04\x00\x00" + bytes(range(256)), r"is not a text file"),
    (SITE.replace("Café", "表示").encode("cp932"), r", line 4: is in an old code page; save"),
    (SITE.encode("utf-16")[:-1], r"damaged UTF-16"),
]


@pytest.mark.parametrize(("content", "pattern"), MISTAKES, ids=[it for _, it in MISTAKES])
def test_a_mistake_is_told_with_its_place_and_cure(save, content, pattern):
    assert re.search(pattern, complaint(save(content)))


@pytest.mark.parametrize(
    "entry",
    [
        "a = KEY",
        "a = 0xKEY",
        'a = "KEY',
        'a = "KEY00"',
        'a = "KEYZ"',
        'a = ["KEY"]',
        "KEY",
        'KEY = "staff"',
        'a = { KEY = "B" }',
        'a = { key = "B", kind = "KEY" }',
        'a = { kye = "KEY" }',
        '[readers.b]\nline = "KEY"\nmodel = "rfid-m1"',
        '[readers.b]\nline = "lobby"\nmodel = "KEY"',
    ],
)
@pytest.mark.parametrize("key", [SECRET, "a1:b2:c3:d4:e5:f6"])
def test_no_error_quotes_a_key(save, entry, key):
    message = complaint(save(SITE + entry.replace("KEY", key)))
    assert "A1" not in message.upper() and "F6" not in message.upper()


def test_two_names_for_one_port(save, tmp_path):
    (tmp_path / "by-id").symlink_to("/dev/ttyUSB0")
    assert "same port" in complaint(save(f'{SITE}[lines.b]\nport = "{tmp_path}/by-id"'))
    gateways = SITE.replace("/dev/ttyUSB0", "socket://gateway.example:4001")
    assert "same port" in complaint(
        save(f'{gateways}[lines.b]\nport = "socket://Gateway.example:4001/"')
    )


def test_what_is_not_a_readable_file(save, tmp_path):
    assert "no such file" in complaint(tmp_path / "missing.toml")
    assert "directory" in complaint(tmp_path)
    assert "limit of 4 MiB" in complaint(save(SITE + "#" * MAX_BYTES))
    (locked := save(SITE)).chmod(0)
    if not os.access(locked, os.R_OK):
        assert "permission denied" in complaint(locked)


@given(st.integers(0, len(SITE)), st.integers(0, 12), st.text('[]{}="\n.,\\0x1aé ', max_size=6))
def test_any_damage_is_a_config_error_or_harmless(tmp_path_factory, at, length, insert):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(SITE[:at] + insert + SITE[at + length :], encoding="utf-8")
    try:
        outcome = repr(load_config(path).keys.values())
    except ConfigError as error:
        outcome = str(error)
    assert SECRET not in outcome


def test_written_toml_reads_back():
    sections = {"readers": {'A "b".c \\ é': {"a": [1, "x"], "b": {"c": True}, "d": 0.5}}}
    assert tomllib.loads(to_toml(sections)) == sections


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_the_example_sites_are_valid(path):
    assert load_config(path).readers


def test_the_reference_names_every_key_and_model_and_its_example_is_valid(save):
    page = (ROOT / "docs/config.md").read_text(encoding="utf-8")
    pages = "".join(each.read_text() for each in (ROOT / "docs").rglob("*.md"))
    names = [*LineConfig.model_fields, *ReaderConfig.model_fields, *MODELS._built_in]
    assert [name for name in names if f"`{name}`" not in pages] == []
    assert load_config(save(re.search(r"```toml\n(.*?)```", page, re.S)[1])).keys
