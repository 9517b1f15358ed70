"""Running the `busmgr` command as its users do."""

import asyncio
import json
import signal
import sys
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager

PATIENCE = 30


class Program:
    def __init__(self, process):
        self.process = process
        self.events = []

    async def line(self):
        line = await asyncio.wait_for(self.process.stdout.readline(), PATIENCE)
        assert line, f"it ended: {await self.finish()}"
        return line.decode().rstrip()

    async def until(self, kind, **fields):
        """Read events up to one of this kind with these fields."""
        while True:
            self.events.append(event := json.loads(await self.line()))
            if event.items() >= {"event": kind, **fields}.items():
                return event

    async def tell(self, command):
        self.process.stdin.write(f"{command}\n".encode())
        return await self.line()

    async def finish(self, number=None):
        """Its status, the rest of its output, and its logs."""
        if number is not None:
            self.process.send_signal(number)
        out, err = await asyncio.wait_for(self.process.communicate(), PATIENCE)
        return self.process.returncode, (out or b"").decode(), (err or b"").decode()


@asynccontextmanager
async def busmgr(*arguments, **streams):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-W", "error", "-m", "busmgr", *map(str, arguments)),
        # A shell starts background jobs with SIGINT ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **{"stdin": PIPE, "stdout": PIPE, "stderr": PIPE, **streams},
    )
    try:
        yield Program(process)
    finally:
        process.stdin.close()
        if process.returncode is None:
            process.kill()
            await process.communicate()


async def eventually(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def write_site(folder, port, readers=1, line_keys=""):
    """One line of RFID-M1s named door1, door2 and so on, at those addresses."""
    path = folder / "site.toml"
    path.write_text(
        f'[lines.lobby]\nport = "{port}"\n{line_keys}\n'
        + "".join(
            f'[readers.door{n}]\nline = "lobby"\nmodel = "rfid-m1"\naddress = {n}\n'
            for n in range(1, readers + 1)
        )
    )
    return path
