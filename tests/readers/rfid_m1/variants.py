from functools import partial

from busmgr.sim import SimRfidM1


def variants(variant):
    return [
        variant("rfid-m1", SimRfidM1),
        variant("rfid-m1-old", partial(SimRfidM1, echoes_sequence=False, uid_format="padded")),
        variant("rfid-m1-tidy", partial(SimRfidM1, hides_awake_cards=True, uid_format="counted")),
    ]
