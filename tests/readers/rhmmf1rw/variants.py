from functools import partial

from busmgr.sim.readers.rhmmf1rw import SimRhmmf1rw


def variants(variant):
    def version(name, dark, **switches):
        reader = partial(SimRhmmf1rw, **switches)
        return variant(name, reader, reads_long_uids=False, colours=("green", dark))

    return [
        version("rhmmf1rw", "off"),
        version(
            "rhmmf1rw-usb", "red", interface="usb", unconfigured="error", hides_awake_cards=True
        ),
        version(
            "rhmmf1rw-terse",
            "off",
            unconfigured="silent",
            sector_numbering="fours",
            config_resets_led=True,
        ),
    ]
