from serial.tools.list_ports_common import ListPortInfo

from busmgr.commissioning import ports


def test_a_port_comes_with_the_links_that_lead_to_it(tmp_path, monkeypatch):
    devices = [tmp_path / name for name in ("ttyUSB10", "ttyUSB2", "ttyS0")]
    links = [tmp_path / "by-id/usb-FTDI", tmp_path / "by-path/pci-1"]
    for device in devices:
        device.touch()
    for link, device in zip(links, devices, strict=False):
        link.parent.mkdir()
        link.symlink_to(f"../{device.name}")
    monkeypatch.setattr(ports, "LINKS", tmp_path)
    monkeypatch.setattr(ports, "comports", lambda: [ListPortInfo(str(each)) for each in devices])

    assert [(each.port, each.by_id, each.by_path) for each in ports.serial_ports()] == [
        (str(devices[2]), None, None),
        (str(devices[1]), None, str(links[1])),
        (str(devices[0]), str(links[0]), None),
    ]
    given = [*devices, links[0]]
    assert [ports.stable_name(str(each)) for each in given] == [
        str(each) for each in (*links, devices[2], links[0])
    ]
