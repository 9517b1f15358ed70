"""A whole daemon in the test's own process, on a line in memory."""

import asyncio
from contextlib import asynccontextmanager

from busmgr import Manager
from busmgr.service.daemon import Daemon
from busmgr.service.systemd import Systemd
from busmgr.service.tasks import cancel_all
from busmgr.sim import SimLine
from tests.support import until


def write_door(folder, reader_keys="", tables="", model="rfid-m1", port="unused"):
    """One reader, named door. A busy machine does not make it late."""
    path = folder / "site.toml"
    path.write_text(
        f'[lines.lobby]\nport = "{port}"\npacket_timeout = 5\n'
        f'[readers.door]\nline = "lobby"\nmodel = "{model}"\naddress = 1\n{reader_keys}\n{tables}\n'
    )
    return path


class Running:
    def __init__(self, path, sim):
        self.path, self.sim, self.line, self.events = path, sim, SimLine(sim), []
        self.site = Manager.from_file(path, ports={"lobby": self.line})
        self.daemon = Daemon(self.site)
        self.daemon.equip(str(path), Systemd({}))
        self.task = asyncio.create_task(self.daemon.run(self._report))

    @property
    def door(self):
        return self.site.readers["door"]

    async def until(self, kind, **fields):
        """The first event of this kind whose fields read like these."""

        def fits(event):
            shown = {name: str(getattr(event, name, None)) for name in fields}
            return event.kind == kind and shown == {k: str(v) for k, v in fields.items()}

        await until(lambda: any(map(fits, self.events)))
        return next(filter(fits, self.events))

    async def polls_go_on(self):
        before = self.door.counters.exchanges
        await until(lambda: self.door.counters.exchanges > before + 5)

    async def reload(self, old, new):
        before = self.daemon.state.reloads
        self.path.write_text(self.path.read_text().replace(old, new))
        self.daemon.request_reload()
        await until(lambda: self.daemon.state.reloads > before)

    async def _report(self, event):
        self.events.append(event)


@asynccontextmanager
async def running(path, sim):
    daemon = Running(path, sim)
    try:
        yield daemon
    finally:
        await cancel_all([daemon.task])
    assert daemon.task.cancelled(), daemon.task.exception()
