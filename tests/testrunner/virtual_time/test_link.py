"""The records of the lock-step link. Users keep their copy of the C header, so these bytes never change."""

from bmsnode.testrunner.virtual_time.link import EXTENDED_ID, Kind, Record, RecordDecoder


def test_a_frame_has_the_bytes_of_version_1():
    record = Record(Kind.FRAME, time_us=1000, bus=1, flags=EXTENDED_ID, number=0x1806E5F4, data=b"\x12\x34")
    head = "02 01 01 02 F4E50618 E803000000000000 0000000000000000 0000000000000000 1234"
    assert record.encode() == bytes.fromhex(head).ljust(96, b"\0")


def test_long_text_arrives_whole_however_the_bytes_are_split():
    records = [Record(Kind.FAILURE, data="é".encode() * 100), Record(Kind.SET, value=-2.5, data=b"current_a")]
    stream = b"".join(record.encode() for record in records)
    decoder = RecordDecoder()
    decoded = []
    for start in range(0, len(stream), 7):
        decoded += decoder.feed(stream[start : start + 7])
    assert decoded == records
