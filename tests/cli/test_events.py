import csv
import json
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest
from typer.testing import CliRunner

from busmgr import CardArrived, LineDown, LineUp, Uid
from busmgr.cli.app import app
from busmgr.service.events import InputChanged, KeysEntered, OutputChanged, TamperChanged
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
        (["--uid", "88041122+"], "c"),
        (["--uid", "01020304"], ""),
        (["--uid", "1,2"], ""),
        (["--reader", "CAFE\u0301", "--line", "Yard", "--event", "Card_Arrived"], "c"),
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
        (["--uid", "Anna"], "facility,number"),
        (["--uid", ""], "facility,number"),
        (["--json", "--format", "csv"], "either"),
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


def found(journal, *filters):
    result = events(journal, "--json", *filters)
    assert result.exit_code == 0, result.output
    return [json.loads(line)["id"] for line in result.stdout.splitlines()], result.stderr


def tap(name, uid="1EA68671", reader="door", **fields):
    return CardArrived(id=name, line="a", reader=reader, uid=Uid.of_any_length(uid), **fields)


@pytest.mark.parametrize(
    ("card", "ids"),
    [
        *((number, ["chip"]) for number in ("1556666340", "3839346780", "001556666340")),
        *((pair, ["chip"]) for pair in ("23752,55268", "215,51292", "58583, 51292")),
        ("200,55268", ["chip", "twin"]),
        ("1144738493519206", ["long"]),
        ("12,3456", ["wiegand"]),
        ("012:03456", ["wiegand"]),
        ("3456", ["wiegand"]),
        ("0606C040", ["wiegand"]),
        ("a1 b2 c3 d4 e0", ["35 bits"]),
        ("12345678", ["digits"]),
    ],
)
def test_a_card_is_found_by_any_of_its_numbers(journal, card, ids):
    chips = {"chip": "5CC8D7E4", "twin": "01C8D7E4", "long": "04112233445566"}
    chips |= {"digits": "12345678", "decimal": "00BC614E"}
    frames = [
        tap("wiegand", "0606C040", bits=26, facility=12, number=3456),
        tap("35 bits", "A1B2C3D4E0", bits=35),
    ]
    write(journal, [tap(*chip) for chip in chips.items()] + frames)
    matches, remarks = found(journal, "--uid", card)
    assert matches == ids
    assert ("is also card 00BC614E" in remarks) == (card == "12345678")
    assert ("is card 01C8D7E4" in remarks) == ("twin" in ids)


def test_a_name_in_its_own_case_means_only_itself(journal):
    write(journal, [tap(name, reader=name) for name in ("door", "Door")])
    assert found(journal, "--reader", "Door") == (["Door"], "")
    assert found(journal, "--reader", "DOOR") == (["door", "Door"], "")


def test_an_empty_answer_says_what_was_searched(journal):
    result = events(version_1(journal), "--reader", "gate", "--since", "2026-01-05 08:00")
    assert (result.exit_code, result.stdout.split()[-1]) == (0, "DETAIL")
    for fact in (
        "no reader 'gate'; it has Café, front-door",
        "4 from 2026-01-01T08:00:00.000Z to 2026-01-03T10:00:00.000Z",
        "since 2026-01-05T08:00:00.000Z; a time with no zone is taken as UTC",
    ):
        assert fact in result.stderr
    matches, remarks = found(journal, "--reader", "gate", "--reader", "café")
    assert (matches, remarks.count("\n"), "no reader 'gate'" in remarks) == (["c"], 1, True)


@pytest.fixture
def around_noon(monkeypatch):
    """A zone other than UTC, in which the date will not change during the test."""
    hours = (12 - datetime.now(UTC).hour) or 1
    with monkeypatch.context() as patch:
        patch.setenv("TZ", f"XXX{-hours:+d}")
        time.tzset()
        yield datetime.now().astimezone()
    time.tzset()


def test_days_and_local_times(journal, around_noon):
    midnight = around_noon.replace(hour=0, minute=0, second=0, microsecond=0)
    ages = {"a": 8 * 24, "b": 24.01, "c": 24, "d": 0.01, "e": 0}
    write(journal, [tap(name, time=midnight - timedelta(hours=age)) for name, age in ages.items()])
    day = midnight.date().isoformat()
    for filters, ids in [
        (["--since", "today"], "e"),
        (["--since", "Yesterday", "--until", "today"], "cd"),
        (["--since", "1w"], "bcde"),
        (["--since", day, "--until", f"{day} 00:01", "--local"], "e"),
        (["--since", day, "--until", f"{day} 00:01"], ""),
    ]:
        assert "".join(found(journal, *filters)[0]) == ids, filters
    table = events(journal, "--local", "--last", 1).stdout
    assert midnight.isoformat(timespec="milliseconds") in table


async def test_every_field_is_shown_in_every_format_and_no_keys(journal):
    place = {"line": "a", "reader": "b"}
    details = {
        tap("1", card_type="ultralight", already_present=True): (
            "card_type: ultralight, already_present"
        ),
        tap("2", bits=26, facility=0, number=1): "bits: 26, facility: 0, number: 1",
        InputChanged(**place, input=0, active=False): "input: 0, not active",
        OutputChanged(**place, output=1, name="strike", active=True): (
            "output: 1, name: strike, active"
        ),
        TamperChanged(**place, active=True): "active",
    }
    write(journal, [KeysEntered(**place, keys="*8642*"), *details])
    assert not any(b"*8642*" in data for data in contents(journal.parent).values())
    assert events(journal, "--json").stdout.splitlines() == [each.to_json() for each in details]
    table = events(journal).stdout.splitlines()[1:]
    assert [row.split("  ")[-1].strip() for row in table] == list(details.values())
    async with busmgr("events", journal, "--format", "csv") as listing:
        rows = csv.DictReader((await listing.finish())[1].splitlines())
    assert [row["detail"] for row in rows] == list(details.values())
    assert "never stored" in found(journal, "--event", "keys_entered")[1]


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
