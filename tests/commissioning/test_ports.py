import pytest
from serial.tools.list_ports_common import ListPortInfo

from busmgr.commissioning import ports


def adapter(device, serial_number, location="1-1"):
    info = ListPortInfo(str(device))
    info.serial_number, info.location = serial_number, location
    return info


@pytest.mark.parametrize(
    ("serial_number", "locations", "kind"),
    [
        (None, ["1-1", "1-2"], "by-path"),
        (None, ["1-1"], "by-path"),
        ("0001", ["1-1"], "by-path"),
        ("A50285BI", ["1-1", "1-2"], "by-path"),
        ("FT4XQ2LM", ["1-1:1.0", "1-1:1.1"], "by-id"),
    ],
)
def test_a_name_that_two_adapters_could_claim_is_never_chosen(
    tmp_path, monkeypatch, serial_number, locations, kind
):
    (device := tmp_path / "ttyUSB0").touch()
    for folder in "by-id", "by-path":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "usb").symlink_to(device)
    found = [adapter(tmp_path / f"ttyUSB{n}", serial_number, at) for n, at in enumerate(locations)]
    monkeypatch.setattr(ports, "LINKS", tmp_path)
    monkeypatch.setattr(ports, "comports", lambda: found)
    for given in device, tmp_path / "by-id/usb":
        assert ports.stable_name(str(given)) == str(tmp_path / kind / "usb")


def test_a_port_comes_with_the_links_that_lead_to_it(tmp_path, monkeypatch):
    devices = [tmp_path / name for name in ("ttyUSB10", "ttyUSB2", "ttyS0")]
    links = [tmp_path / "by-id/usb-FTDI", tmp_path / "by-path/pci-1"]
    for device in devices:
        device.touch()
    for link, device in zip(links, devices, strict=False):
        link.parent.mkdir()
        link.symlink_to(f"../{device.name}")
    monkeypatch.setattr(ports, "LINKS", tmp_path)
    monkeypatch.setattr(ports, "comports", lambda: [adapter(each, each.name) for each in devices])

    assert [(each.port, each.by_id, each.by_path) for each in ports.serial_ports()] == [
        (str(devices[2]), None, None),
        (str(devices[1]), None, str(links[1])),
        (str(devices[0]), str(links[0]), None),
    ]
    given = [*devices, links[0]]
    assert [ports.stable_name(str(each)) for each in given] == [
        str(each) for each in (*links, devices[2], links[0])
    ]
