import re
import signal

from busmgr.cli.simulator.demo import SITE
from tests.cli.programs import busmgr


async def test_the_demo_plays_through():
    async with busmgr("demo") as demo:
        status, out, err = await demo.finish()
    taps = len(SITE) + 2
    assert (status, err) == (0, "")
    assert (out.count("card_arrived"), out.count("card_left")) == (taps, taps)
    assert (out.count("reader_offline"), out.count("reader_online")) == (1, len(SITE) + 1)
    door = re.findall(r"(strike|door) (open|shut)\n", out)
    assert [state for part, state in door if part == "strike"] == ["open", "shut"]
    assert [state for part, state in door if part == "door"] == ["shut", "open", "shut"]
    assert f"{taps} of {taps} taps were reported exactly once" in out


async def test_it_can_be_interrupted():
    async with busmgr("demo") as demo:
        await demo.line()
        status, _, err = await demo.finish(signal.SIGINT)
    assert (status, err) == (130, "")
