"""Finding a model's simulator by the name that a config file gives it."""

from busmgr.readers.models import Registry
from busmgr.sim.reader import SimReader

SIMULATORS = Registry(
    "busmgr.simulators",
    {
        "rfid-m1": "busmgr.sim.readers.rfid_m1:SimRfidM1",
        "cr500": "busmgr.sim.readers.aabb:SimCr500",
        "sl500": "busmgr.sim.readers.aabb:SimSl500",
        "acg-dual": "busmgr.sim.readers.acg:SimAcgDual",
        "acg-dual-ascii": "busmgr.sim.readers.acg:SimAcgDualAscii",
        "rhmmf1rw": "busmgr.sim.readers.rhmmf1rw:SimRhmmf1rw",
        "osdp": "busmgr.sim.readers.osdp:SimOsdp",
    },
)


def find_simulator(name: str) -> type[SimReader]:
    simulator: type[SimReader] = SIMULATORS.load(name)
    return simulator
