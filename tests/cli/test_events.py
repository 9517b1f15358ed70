import csv
import json
import signal

import pytest
from typer.testing import CliRunner

from busmgr import CardArrived, LineDown, LineUp, Uid
from busmgr.cli.app import app
from busmgr.sim import MifareClassic, SimLine, SimRfidM1, serve_pty
from tests.cli.programs import busmgr, write_site
from tests.service.journals import contents, execute, version_1, write


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "events.db"


@pytest.fixture
def site(tmp_path):
    path = write_site(tmp_path, "adapter")
    path.write_text(f'{path.read_text()}[journal]\npath = "events.db"\n')
    return path


def events(*arguments):
    return CliRunner().invoke(app, ["events", *map(str, arguments)])


def test_the_table(site, journal):
    version_1(journal)
    before = contents(site.parent)
    assert events(site).stdout.splitlines() == [
        "TIME                      EVENT         LINE   READER      UID       DETAIL",
        "2026-01-01T08:00:00.000Z  line_up       lobby",
        "2026-01-01T09:00:00.123Z  card_arrived  lobby  front-door  1EA68671",
        "2026-01-02T00:00:00.000Z  card_arrived  yard   Café        88041122  partial",
        "2026-01-03T10:00:00.000Z  line_down     yard                         reason: unplugged",
    ]
    assert contents(site.parent) == before


@pytest.mark.parametrize(
    ("filters", "ids"),
    [
        (["--reader", "Café", "--reader", "front-door"], "bc"),
        (["--reader", "x' OR '1'='1"], ""),
        (["--reader", "%"], ""),
        (["--uid", "1e:a6:86:71"], "b"),
        (["--uid", "'88041122"], "c"),
        (["--line", "yard", "--event", "card_arrived"], "c"),
        (["--since", "2026-01-02"], "cd"),
        (["--until", "2026-01-02"], "ab"),
        (["--since", "2026-01-01 10:00+01:00", "--until", "2026-01-01T09:00:01Z"], "b"),
        (["--since", "36500d"], "abcd"),
        (["--last", "1", "--line", "lobby"], "b"),
        (["--last", "9"], "abcd"),
    ],
)
def test_filters(journal, filters, ids):
    result = events(version_1(journal), "--format", "JSON", *filters)
    assert result.exit_code == 0
    assert "".join(json.loads(line)["id"] for line in result.stdout.splitlines()) == ids


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        (["--since", "01/02/2026"], "write 2026-01-31"),
        (["--since", "99999999999d"], "write 2026-01-31"),
        (["--uid", "1EA6"], "4, 7, 8 or 10 bytes"),
        (["--event", "card_arived"], "did you mean 'card_arrived'"),
        (["--reader", "\udcff"], "printable"),
    ],
)
def test_a_bad_filter_is_explained(journal, filters, message):
    result = events(version_1(journal), *filters)
    assert result.exit_code == 2 and message in result.stderr


def test_a_journal_that_is_absent_or_unfit_is_explained_and_untouched(site, journal):
    def complaint():
        before, result = contents(site.parent), events(site, "--format", "csv")
        assert result.exit_code and not result.stdout and contents(site.parent) == before
        return result.stderr

    assert "there is no journal" in complaint()
    execute(version_1(journal), "UPDATE events SET json = '{'")
    assert "damaged" in complaint()
    execute(journal, "PRAGMA user_version = 2")
    assert "upgrade busmgr" in complaint()
    journal.write_text("junk" * 100)
    assert "damaged" in complaint()
    write_site(site.parent, "adapter")
    assert "add [journal]" in complaint()


def test_markup_and_control_characters_stay_text(journal):
    write(journal, [LineDown(line="[red]:smile:[/]", reason="\x1b[2J\nx")])
    assert events(journal).stdout.split()[-3:] == ["[red]:smile:[/]", "reason:", r"\x1b[2J\nx"]


async def test_csv_cells_stay_text(journal):
    risky = ["=1+1", "+a", "-a", "@a", " =a", "'a", "007", "1-2", "3 Mar", "9 am", "TRUE"]
    plain = ["front-door", 'a,"b";c', "Café 1", "market 2"]
    uids = {"12E45678": "'", "00123456": "'", "1DEC2020": "'", "1EA68671": ""}
    write(journal, [LineUp(line=name) for name in risky + plain])
    write(journal, [CardArrived(line="a", reader="b", uid=Uid(uid)) for uid in uids])
    async with busmgr("events", journal, "--format", "csv") as listing:
        rows = list(csv.DictReader((await listing.finish())[1].splitlines()))
    assert [row["line"] for row in rows[:-4]] == [f"'{name}" for name in risky] + plain
    assert [row["uid"] for row in rows[-4:]] == [mark + uid for uid, mark in uids.items()]


async def test_it_lists_what_was_printed_while_the_daemon_runs_and_after_it_is_killed(site):
    async def listed():
        async with busmgr("events", site, "--format", "json") as listing:
            return list(map(json.loads, (await listing.finish())[1].splitlines()))

    (sim := SimRfidM1(1)).present(MifareClassic("1EA68671"))
    async with serve_pty(SimLine(sim), site.parent / "adapter"), busmgr("run", site) as run:
        await run.until("card_arrived")
        assert (await listed())[: len(run.events)] == run.events
        sim.remove()
        await run.until("card_left")
        await run.finish(signal.SIGKILL)
    before = contents(site.parent)
    assert await listed() == run.events
    assert all(contents(site.parent)[name] == before[name] for name in before if "-shm" not in name)
