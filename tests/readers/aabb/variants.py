from functools import partial

from busmgr.sim.readers.aabb import SimCr500, SimSl500


def variants(variant):
    odd_cr500 = partial(
        SimCr500,
        failure_checksum="without-code",
        no_card_status=0x0D,
        antenna_starts_off=True,
        commits_at_once=True,
        model_ends_in_nul=True,
        select_byte=0x20,
        wants_uid_size=True,
        whole_uids=True,
    )
    odd_sl500 = partial(
        SimSl500,
        variant="L",
        failure_checksum="without-status",
        antenna_starts_off=True,
        hides_awake_cards=True,
        stuffs_checksum=False,
        anonymous_broadcasts=True,
        broadcast_address=0xFFFF,
    )
    return [
        variant("cr500", SimCr500),
        variant("cr500-odd", odd_cr500),
        variant("sl500", SimSl500),
        variant("sl500-odd", odd_sl500),
    ]
