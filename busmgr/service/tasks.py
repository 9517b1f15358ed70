"""Running tasks side by side. A task group would wrap their errors, and end them all at once."""

import asyncio
from collections.abc import Collection


async def first_to_end(tasks: Collection[asyncio.Task[None]]) -> None:
    """Wait for one of the tasks to end, and raise its error if it has one."""
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    done.pop().result()


async def cancel_all(tasks: Collection[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
