"""Each command's call, result and bytes.

Wherever the manual has an example, that is the case. Its misprints are corrected.
"""

from busmgr import Card, Key, Uid
from busmgr.readers.acg import (
    AccessRights,
    Activation,
    CardVersion,
    Communication,
    DataFile,
    DesKey,
    FileType,
    Flag,
    KeySettings,
    RecordFile,
    Register,
    ValueFile,
    commands,
)
from tests.readers.acg.scripts import (
    VERSION,
    start_up,
)
from tests.support import hexes

LONG, LISTED = "1234567890ABCD", "04E9E700000000"
SECRET, ZEROS = "00112233445566778899AABBCCDDEEFF", "00" * 16
DES_KEY, PLAIN, CIPHER = DesKey(SECRET), "0123456789ABCDEF", "85E813540F0AB405"
TAKE_LEDS = ("of|0201", "01")
FREE = AccessRights(read="free", write="free", read_write="free", change="free")
MACED = {"communication": Communication.MACED}


def card(uid):
    return Card(Uid(uid))


# (call, result, steps...)
CASES = [
    (lambda r: r.version(), "Dual 2.2", VERSION),
    (lambda r: r.read_address(), 1, ("g|", "01")),
    (lambda r: r.led("green"), None, TAKE_LEDS, ("&dg|", "DG|")),
    (lambda r: r.led("red"), None, TAKE_LEDS, ("&dr|", "DR|")),
    (lambda r: r.led("off"), None, TAKE_LEDS, ("&dn|", "DN|")),
    (lambda r: r.reset(), None, ("x|",), *start_up()),
    (lambda r: r.device_id(), b"NFC?R", *((f"rp|0{n}", f"{c:X}") for n, c in enumerate(b"NFC?R"))),
    (lambda r: r.encrypt(hexes(PLAIN), DES_KEY), hexes(CIPHER), (f"ds|06{SECRET}{PLAIN}", CIPHER)),
    (
        lambda r: r.encrypt(hexes(PLAIN), DesKey(SECRET[:16])),
        hexes(CIPHER),
        (f"ds|04{SECRET[:16]}{PLAIN}", CIPHER),
    ),
    (lambda r: r.decrypt(hexes(CIPHER), 31), hexes(PLAIN), (f"ds|031F{CIPHER}", PLAIN)),
    (
        lambda r: r.decrypt(hexes(CIPHER), 2, triple=False),
        hexes(PLAIN),
        (f"ds|0102{CIPHER}", PLAIN),
    ),
    (lambda r: r.high_speed_select(), Activation(card(LONG), 424, 256), ("h|08", f"{LONG}84")),
    (
        lambda r: r.high_speed_select(212, uid=LONG),
        Activation(card(LONG), 212, 64),
        ("h|12", "12"),
        (f"&m|{LONG}<", f"{LONG}52"),
    ),
    (lambda r: r.force_air_speed(424), None, ("h|24", "24")),
    (lambda r: r.force_frame_size(256), None, ("h|38", "38")),
    (lambda r: r.list_tags(), [card(LISTED), card("34030F07")], ("m|<", LISTED, "34030F07", "02")),
    (lambda r: r.list_tags(), [], ("m|<", "00")),
    (lambda r: r.list_tags(), [], ("m|<", "!N|")),
    (lambda r: r.select(LISTED), card(LISTED), (f"m|{LISTED}<", LISTED)),
    (lambda r: r.select("0D0D0D0D"), card("0D0D0D0D"), ("m|0D0D0D0D<", "0D0D0D0D")),
    (lambda r: r.include_tag_type("iso14443a"), None, ("o+a|", "O+A|")),
    (lambda r: r.include_tag_type("iso14443b"), None, ("o+b|", "O+b|")),
    (lambda r: r.include_tag_type("st"), None, ("o+s|", "O+S|")),
    (lambda r: r.exclude_tag_type("iso14443a"), None, ("o-a|", "O-A|")),
    (lambda r: r.exclude_tag_type("iso14443b"), None, ("o-b|", "O-B|")),
    (lambda r: r.exclude_tag_type("st"), None, ("o-s|", "O-S|")),
    (lambda r: r.set_tag_type("iso14443a"), None, ("oa|", "OA|")),
    (lambda r: r.set_tag_type("iso14443b"), None, ("ob|", "OB|")),
    (lambda r: r.set_tag_type("st"), None, ("os|", "OS|")),
    (lambda r: r.set_tag_type("all"), None, ("ot|", "OT|")),
    (lambda r: r.set_flag(Flag.NEW_SERIAL_MODE), None, ("of|0101", "01")),
    (lambda r: r.set_flag(Flag.RECOVERY_MULTIPLIER, 3), None, ("of|0803", "03")),
    (lambda r: r.set_flag(Flag.REQA_EXTENDED_ID, False), None, ("of|1100", "00")),
    (lambda r: r.set_register(Register.RESET_RECOVERY_TIME, 0x50), None, ("og|0450", "50")),
    (lambda r: r.set_register(Register.GUARD_TIME, 0x52), None, ("og|0E52", "52")),
    (lambda r: r.set_antenna(False), None, ("poff|", "P|")),
    (lambda r: r.set_antenna(True), None, ("pon|", "P|")),
    (lambda r: r.reset_field(0.02, 0.255), None, ("y|14FF", "Y|")),
    (lambda r: r.port(), True, ("pr|", "01")),
    (lambda r: r.set_port(True), None, ("pw|01", "01")),
    (lambda r: r.exchange_on_port(0x15), 0x2A, ("pw|95", "2A")),
    (lambda r: r.halt(), None, ("q|", "Q|")),
    (lambda r: r.read_block(5), hexes(SECRET), ("rb|05", SECRET)),
    (lambda r: r.write_block(5, hexes("11223344")), None, ("wb|0511223344", "11223344")),
    (lambda r: r.read_register(Register.PROTOCOL), 0x43, ("rp|0B", "43")),
    (lambda r: r.write_register(0x80, 0x4E), None, ("wp|804E", "4E")),
    (lambda r: r.write_flag(Flag.FRAME_VERSION_2), None, ("rp|13", "41"), ("wp|1345", "45")),
    (lambda r: r.store_des_key(0, DES_KEY), None, (f"wf|00{SECRET}", SECRET)),
    (lambda r: r.store_key(0, Key("112233445566")), None, ("wm|00112233445566", "112233445566")),
    (lambda r: r.store_key(2, Key("A0A1A2A3A4A5")), None, ("wm|02A0A1A2A3A4A5", "A0A1A2A3A4A5")),
    (lambda r: r.increment(4, 1), 2, ("+|0400000001", "00000002")),
    (lambda r: r.increment(5, 256), 256, ("+|0500000100", "00000100")),
    (lambda r: r.decrement(4, 1), -1, ("-|0400000001", "FFFFFFFF")),
    (lambda r: r.decrement(5, 256), 0, ("-|0500000100", "00000000")),
    (lambda r: r.copy_value(4, 5), 7, ("=|0405", "00000007")),
    (lambda r: r.copy_value(5, 6), 7, ("=|0506", "00000007")),
    (lambda r: r.read_value(4), 0x010055EF, ("rv|04", "010055EF")),
    (lambda r: r.init_value(5, 0x010055EF), None, ("wv|05010055EF", "010055EF")),
    (lambda r: r.authenticate_transport(2 * 4, "A"), None, ("l|02AA<", "L|")),
    (lambda r: r.authenticate_transport(4 * 4), None, ("l|04FF<", "L|")),
    (lambda r: r._call(commands.LOGIN_TRANSPORT, 63, "B"), None, ("l|3FBB<", "L|")),
    (lambda r: r.authenticate_transport(255, "B"), None, ("l|3CBB<", "L|")),
    (lambda r: r.authenticate(15 * 4, Key("FF" * 6)), None, ("l|0FAAFFFFFFFFFFFF", "L|")),
    (
        lambda r: r.authenticate(10 * 4, Key("FF12FFFFFF35", "B")),
        None,
        ("l|0ABBFF12FFFFFF35", "L|"),
    ),
    (lambda r: r.authenticate_stored(14 * 4, 4), None, ("l|0E14", "L|")),
    (lambda r: r.authenticate_stored(5 * 4, 0, "B"), None, ("l|0530", "L|")),
    (lambda r: r.authenticate_stored(7 * 4, 2, "B"), None, ("l|0732", "L|")),
    (lambda r: r.authenticate_stored(1 * 4, 0), None, ("l|0110", "L|")),
    (lambda r: r.authenticate_stored(0x9F, 31, "B"), None, ("l|244F", "L|")),
    (lambda r: r.sr176_lock(5), None, ("k|05", "K|05")),
    (lambda r: r.transceive(b"\x60"), b"\xaf\x04", ("t|010F60", "02AF04")),
    (lambda r: r.transceive(b"\x26", option=0xE3), b"\x04\x00", ("t|01E326", "020400")),
]

VERSION_BYTES = "040101000218050401010004180504453101366E108E26515D502003"
CARD_VERSION = CardVersion(
    hexes("04010100021805"),
    hexes("04010100041805"),
    Uid("04453101366E10"),
    hexes("8E26515D50"),
    week=20,
    year=3,
)
DATA_FILE, VALUE_FILE, RECORD_FILE = (("f|020D00", kind) for kind in ("00", "02", "03"))
SETTINGS_OF_TWO_RECORDS = ("f|020C00", "0003013412020000100000020000")
RIGHTS = AccessRights(read=1, write=2, read_write=3, change=4)

DESFIRE_CASES = [
    (lambda d: d.authenticate(0, 0), None, ("f|03000000", "L|")),
    (lambda d: d.authenticate(2, DES_KEY), None, (f"f|120002{SECRET}", "L|")),
    (
        lambda d: d.change_key_settings(KeySettings(change_keys_with="never")),
        None,
        ("f|0201FF", "00"),
    ),
    (
        lambda d: d.change_key_settings(KeySettings(free_listing=False, change_keys_with=2)),
        None,
        ("f|02012D", "00"),
    ),
    (lambda d: d.key_settings(), (KeySettings(), 1), ("f|0102", "000F01")),
    (lambda d: d.change_key(0, DES_KEY, DesKey(ZEROS)), None, (f"f|220300{SECRET}{ZEROS}", "00")),
    (lambda d: d.key_version(0), 0, ("f|020400", "0000")),
    (lambda d: d.create_application("000010"), None, ("f|06050000100F01", "00")),
    (lambda d: d.delete_application("000010"), None, ("f|0406000010", "00")),
    (lambda d: d.application_ids(), [b"\0\0\x10"], ("f|0107", "00000010")),
    (lambda d: d.select_application(b"\0\0\x10"), None, ("f|0408000010", "00")),
    (lambda d: d.format(), None, ("f|0109", "00")),
    (lambda d: d.version(), CARD_VERSION, ("f|010A", VERSION_BYTES)),
    (lambda d: d.file_ids(), [0, 5], ("f|010B", "000005")),
    (
        lambda d: d.file_settings(0),
        DataFile(FileType.STANDARD, Communication.PLAIN, FREE, 16),
        ("f|020C00", "000000EEEE100000"),
    ),
    (
        lambda d: d.file_settings(0),
        RecordFile(FileType.LINEAR_RECORD, Communication.MACED, RIGHTS, 2, 16, 2),
        SETTINGS_OF_TWO_RECORDS,
    ),
    (
        lambda d: d.file_settings(5),
        ValueFile(FileType.VALUE, Communication.ENCIPHERED, RIGHTS, -1, 256, 5, True),
        ("f|020C05", "0002033412FFFFFFFF000100000500000001"),
    ),
    (lambda d: d.select_file(0), FileType.STANDARD, DATA_FILE),
    (
        lambda d: d.change_file_settings(0, AccessRights(), **MACED),
        None,
        DATA_FILE,
        ("f|040E010000", "00"),
    ),
    (lambda d: d.change_file_settings(0, RIGHTS), None, DATA_FILE, ("f|040E003412", "00")),
    (lambda d: d.create_data_file(0, 16, access=FREE), None, ("f|080F0000EEEE100000", "00")),
    (lambda d: d.create_data_file(1, 16, backup=True), None, ("f|081001000000100000", "00")),
    (
        lambda d: d.create_value_file(
            5, 0x33333333, upper_limit=0x66666666, communication=Communication.ENCIPHERED
        ),
        None,
        ("f|12110503000000000000666666663333333300", "00"),
    ),
    (lambda d: d.create_record_file(2, 1, 16, **MACED), None, ("f|0B1202010000010000100000", "00")),
    (
        lambda d: d.create_record_file(3, 2, 16, cyclic=True, **MACED),
        None,
        ("f|0B1303010000020000100000", "00"),
    ),
    (lambda d: d.delete_file(3), None, ("f|021403", "00")),
    (lambda d: d.read(0, 0, 5), hexes("0011223344"), DATA_FILE, ("f|051500000005", "000011223344")),
    (
        lambda d: d.read_records(0),
        [b"\x11\x11", b"\x22\x22"],
        RECORD_FILE,
        SETTINGS_OF_TWO_RECORDS,
        ("f|051500000000", "0011112222"),
    ),
    (
        lambda d: d.read_records(0, 1, 1),
        [b"\x11\x11"],
        RECORD_FILE,
        SETTINGS_OF_TWO_RECORDS,
        ("f|051501000001", "001111"),
    ),
    (
        lambda d: d.write(0, hexes("1122334455"), 1),
        None,
        DATA_FILE,
        ("f|09160100001122334455", "00"),
    ),
    (
        lambda d: d.write_record(0, hexes("1122334455"), 1),
        None,
        RECORD_FILE,
        ("f|09160100001122334455", "00"),
    ),
    (lambda d: d.value(0), 0x22222222, VALUE_FILE, ("f|0117", "0022222222")),
    (lambda d: d.credit(0, 0x12345678), None, VALUE_FILE, ("f|051878563412", "00")),
    (lambda d: d.debit(0, 0x11223344), None, VALUE_FILE, ("f|051944332211", "00")),
    (lambda d: d.limited_credit(0, 0x11111111), None, VALUE_FILE, ("f|051A11111111", "00")),
    (lambda d: d.clear_records(0), None, RECORD_FILE, ("f|011B", "00")),
    (lambda d: d.commit(), None, ("f|011C", "00")),
    (lambda d: d.abort(), None, ("f|011D", "00")),
]
