from functools import partial

from busmgr.readers.acg import Flag
from busmgr.sim.readers.acg import SimAcgDual, SimAcgDualAscii


def variants(variant):
    def acg(name, sim, *flags, **switches):
        make = partial(sim, stored=dict.fromkeys(flags, 1), **switches)
        return variant(name, make, has_buzzer=False)

    return [
        acg("acg-dual", SimAcgDual),
        acg(
            "acg-dual-v2-extended",
            SimAcgDual,
            Flag.FRAME_VERSION_2,
            Flag.EXTENDED_ID,
            compares_read_back=False,
        ),
        acg(
            "acg-dual-prefixed-reqa",
            SimAcgDual,
            Flag.NEW_SERIAL_MODE,
            Flag.EXTENDED_ID,
            Flag.REQA_EXTENDED_ID,
            empty_list="N",
            reports_collisions=True,
        ),
        acg("acg-dual-ascii", SimAcgDualAscii),
        acg(
            "acg-dual-ascii-noisy-prefixed",
            SimAcgDualAscii,
            Flag.NOISY_ENVIRONMENT,
            Flag.NEW_SERIAL_MODE,
            Flag.EXTENDED_ID,
            idle_stop="",
        ),
    ]
