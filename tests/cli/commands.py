"""Running a command that ends by itself."""

import json
from contextlib import asynccontextmanager

from busmgr.sim import SimLine, serve_pty
from tests.cli.programs import busmgr


async def command(*arguments, stdin=b"", **options):
    async with busmgr(*arguments, **options) as program:
        program.process.stdin.write(stdin)
        program.process.stdin.close()
        return await program.finish()


async def records(*arguments, **options):
    status, out, err = await command(*arguments, "--json", **options)
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]


@asynccontextmanager
async def port_of(*readers, **options):
    async with serve_pty(SimLine(*readers, **options)) as pty:
        yield pty.port
