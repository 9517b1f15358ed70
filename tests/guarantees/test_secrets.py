"""No error of any model shows a key, even to a renderer of local variables."""

import asyncio
import inspect
import io
import traceback

import pytest
import structlog
from rich.console import Console
from rich.traceback import Traceback

import busmgr
from busmgr.readers.acg import DesKey
from busmgr.sim import faults
from tests.guarantees.tills import purse, till
from tests.models import each_model
from tests.support import KEY

pytestmark = pytest.mark.looptime

SECRET = b"Zq7kW2"  # printable, so that it shows in the repr of any bytes around it
SPELLINGS = SECRET.decode(), SECRET.hex(), SECRET.hex(" "), str(list(SECRET))[1:-1]
TRAILER = SECRET + bytes.fromhex("FF078069") + SECRET
# For each name of an argument, the values to try. Some are wrong, for the errors that they give.
SECRET_ARGUMENTS = {
    "key": [busmgr.Key(SECRET), DesKey((SECRET * 3)[:16]), (SECRET * 3)[:16], SECRET.hex()],
    "key_a": [busmgr.Key(SECRET), SECRET],
    "password": [(SECRET * 2)[:8], SECRET.hex()],
    "data": [TRAILER, SECRET],
    "apdu": [SECRET],
}
OTHER_ARGUMENTS = {"block": 7, "key_b": KEY, "uid": "1EA68671", "tag": "any"}


def assert_hidden(error):
    """The test's own frames, which must hold the secret, are left out."""
    inside = error.__traceback__
    while inside and inside.tb_frame.f_globals is globals():
        inside = inside.tb_next
    plain = traceback.TracebackException(type(error), error, inside, capture_locals=True)
    as_dicts = structlog.tracebacks.ExceptionDictTransformer(locals_max_string=1000)
    shown = "".join(plain.format()) + str(as_dicts((type(error), error, inside)))
    assert not [each for each in SPELLINGS if each.lower() in shown.lower()], shown
    return inside


def calls_with_a_secret(target):
    for _, method in inspect.getmembers(target, callable):
        if getattr(method, "__name__", "_").startswith("_") or not inspect.ismethod(method):
            continue
        parameters = inspect.signature(method).parameters
        needed = {name: 1 for name, each in parameters.items() if each.default is each.empty}
        needed |= {name: OTHER_ARGUMENTS[name] for name in needed.keys() & OTHER_ARGUMENTS}
        for name in parameters.keys() & SECRET_ARGUMENTS:
            for value in SECRET_ARGUMENTS[name]:
                yield method, needed | {name: value}


async def errors_of(target, line):
    troubles = [None, faults.DropReply(), faults.FlipBit(), faults.Late(0.05)]
    for method, arguments in calls_with_a_secret(target):
        for trouble in troubles:
            injection = trouble and line.inject(trouble)
            try:
                async with asyncio.timeout(0.03 if isinstance(trouble, faults.Late) else None):
                    if inspect.isawaitable(result := method(**arguments)):
                        await result
            except (busmgr.BusmgrError, ValueError, TimeoutError) as error:
                yield error.__cause__ if type(error) is TimeoutError else error
                if isinstance(error, ValueError):
                    break
            finally:
                if injection:
                    injection.stop()


@each_model
async def test_no_error_of_a_handle_or_a_session_shows_a_key(variant):
    kinds = set()
    async with till(variant, purse()) as r:
        async with r.door.mifare(KEY) as session:
            async for error in errors_of(session, r.line):
                kinds.add(type(error))
                assert_hidden(error)
        async for error in errors_of(r.door, r.line):
            kinds.add(type(error))
            assert_hidden(error)
    assert kinds > {ValueError, asyncio.CancelledError, busmgr.ReplyTimeoutError}


@each_model
async def test_rich_shows_no_key_after_a_wrong_one(variant):
    async with till(variant, purse()) as r:
        with pytest.raises(busmgr.AuthenticationError) as caught:
            async with r.door.mifare(busmgr.Key(SECRET)) as session:
                await session.read(4)
    inside = assert_hidden(caught.value)
    console = Console(file=io.StringIO(), width=300)
    console.print(Traceback.from_exception(caught.type, caught.value, inside, show_locals=True))
    assert "AuthenticationError" in console.file.getvalue()
    assert SECRET.decode() not in console.file.getvalue()


@pytest.mark.parametrize("make", [busmgr.Key, DesKey])
@pytest.mark.parametrize("text", [SECRET + b"!", SECRET.hex() + "x"], ids=["bytes", "hex"])
async def test_a_malformed_key_is_not_shown(make, text):
    with pytest.raises(ValueError) as caught:
        make(text)
    assert_hidden(caught.value)


async def test_a_config_with_a_mistake_does_not_show_its_keys(tmp_path):
    (path := tmp_path / "site.toml").write_text(f'[keys]\nstaff = "{SECRET.hex()}"\n[linez]')
    tables = {"keys": {"staff": SECRET.hex()}, "linez": {}}
    for load, source in (busmgr.Manager.from_file, path), (busmgr.Manager.from_dict, tables):
        with pytest.raises(busmgr.ConfigError) as caught:
            load(source)
        assert_hidden(caught.value)
