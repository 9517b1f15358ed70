"""The examples in the README and the docs, run as a reader would run them."""

import asyncio
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import busmgr
from busmgr.service.config import reader as reader_table
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from tests.support import KEY, Script

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"```python\n((?:(?!```).)*)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
SITE = """
[lines.lobby]
port = "{port}"

[readers.front-door]
line = "lobby"
model = "{model}"
address = 1
"""


def examples_with_output():
    for page in PAGES:
        for number, (code, output) in enumerate(EXAMPLE.findall(page.read_text()), 1):
            if output:
                yield pytest.param(code, output, id=f"{page.stem}-{number}")


@pytest.mark.parametrize(("code", "output"), list(examples_with_output()))
async def test_an_example_prints_what_the_page_says(code, output, tmp_path):
    reader = SimRfidM1(1)
    reader.present(MifareClassic("1EA68671"))
    async with serve_pty(SimLine(reader)) as pty:
        (tmp_path / "site.toml").write_text(SITE.format(port=pty.port, model="rfid-m1"))
        program = await asyncio.create_subprocess_exec(
            *(sys.executable, "-u", "-c", code.replace("/dev/ttyUSB0", pty.port)),
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
            stdout=asyncio.subprocess.PIPE,
        )
        try:
            printed = [await program.stdout.readline() for _ in output.splitlines()]
        finally:
            with suppress(ProcessLookupError):
                program.kill()  # some examples never end
            await program.communicate()
    assert b"".join(printed).decode() == output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.looptime
@pytest.mark.parametrize("way", ["released", "documented"])
async def test_the_out_of_tree_driver_runs_from_a_config(way, tmp_path, monkeypatch):
    if way == "released":
        code = (ROOT / "tests/released/acme_reader.py").read_text()
    else:
        ((code, _),) = EXAMPLE.findall((ROOT / "docs/adding-a-vendor.md").read_text())
    (tmp_path / "acme_reader.py").write_text(code)
    (metadata := tmp_path / "acme_reader-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: acme-reader\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[busmgr.readers]\nacme = acme_reader:Acme\n")
    (tmp_path / "site.toml").write_text(SITE.format(port="unused", model="Acme"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "acme_reader", raising=False)
    reader_table._find_model.cache_clear()

    script = Script(
        ("7E 01 53 00 52", "7E 01 D3 01 01 D2"),
        ("7E 01 53 00 52", None),
        ("7E 01 53 00 52", "7E 01 D3 05 00 1E A6 86 71 98"),
        ("7E 01 56 00 57", "7E 01 D6 03 00 76 31 93"),  # the fence
        ("7E 01 4C 01 02 4E", "7E 01 CC 01 00 CC"),
    )
    async with busmgr.Manager.from_file(tmp_path / "site.toml", ports={"lobby": script}) as site:
        arrival = await anext(e async for e in site.events() if isinstance(e, busmgr.CardArrived))
        await site.readers["front-door"].led("green")
        with pytest.raises(busmgr.UnsupportedError):
            async with site.readers["front-door"].mifare(KEY):
                pass
    assert arrival.uid == busmgr.Uid("1EA68671")
    assert not script.steps
