"""Waiting for a running program's log."""

import asyncio
import json


async def until_logged(run, event):
    async with asyncio.timeout(30):
        while (record := json.loads(await run.process.stderr.readline()))["event"] != event:
            pass
    return record
