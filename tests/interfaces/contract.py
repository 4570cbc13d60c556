"""This is what a default node must do on every kind of interface."""

from tests.support import message, next_frame


def keeps_the_contract(bus):
    next_frame(bus, 0x100, lambda data: data[4:6] == b"\1\1")
    for can_id in (*range(0x200, 0x206), 0x210, 0x220, 0x230):
        assert len(next_frame(bus, can_id).data) == 8
    for text in ("00000400#04", "400#", "400#02", "410#0009"):
        bus.send(message(text))
    assert next_frame(bus, 0x411).data.hex() == "00090000e8030000"
    assert next_frame(bus, 0x100).data[4:6] == b"\0\1"
