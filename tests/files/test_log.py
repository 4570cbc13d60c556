import gzip
import struct
import tracemalloc
import zlib

import can
import pytest

from bmsnode.errors import InputError
from bmsnode.files import log_size
from bmsnode.files.log import read_log

LOGS = {
    "log": "(1.000000) can0 100#0102\n(1.500000) can0 101#FF\n",
    "asc": """date Mo Mär 04 10:00:00.000 2024
base hex  timestamps absolute
internal events logged
// Prüfstand für die Batterie
Begin Triggerblock Mo Mär 04 10:00:00.000 2024
   1.000000 1  100             Rx   d 2 01 02
   1.500000 1  101             Rx   d 1 FF
End TriggerBlock
""",
    "trc": """;$FILEVERSION=1.1
;$STARTTIME=45355.5
;   C:\\Prüfstand\\März.trc
     1)      1000.0  Rx         0100  2  01 02
     2)      1500.0  Rx         0101  1  FF
""",
}
FRAMES = [(0, 0x100, b"\1\2"), (0.5, 0x101, b"\xff")]


def frames(path):
    read = list(read_log(path))
    return [(round(frame.timestamp - read[0].timestamp, 3), frame.arbitration_id, frame.data) for frame in read]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("ending", LOGS)
def test_a_log_as_windows_saves_it_has_the_same_frames(tmp_path, ending, encoding):
    data = LOGS[ending].replace("\n", "\r\n").encode(encoding)
    for name, content in ((f"a.{ending}", data), (f"run.2024.03.{ending}.GZ", gzip.compress(data))):
        (tmp_path / name).write_bytes(content)
        assert frames(tmp_path / name) == FRAMES


@pytest.mark.parametrize("name", ["a.blf", "a.csv", "a.asc", "a.trc", "a.db", "a.log.gz"])
def test_what_python_can_writes_is_read(tmp_path, name):
    with can.Logger(tmp_path / name) as log:
        for time_s, can_id, data in FRAMES:
            log(can.Message(1.7e9 + time_s, can_id, False, data=data))
    assert frames(tmp_path / name) == FRAMES


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("", "100 Rx d 2 01 02", "101 Rx d 1 FF"),
        ("base dec  timestamps absolute\n", "256 Rx d 2 1 2", "257 Rx d 1 255"),
    ],
)
def test_an_asc_file_with_a_short_header_keeps_its_first_frame(write, header, first, second):
    assert frames(write("a.asc", f"{header}1.000000 1 {first}\n1.500000 1 {second}\n")) == FRAMES


def test_relative_timestamps_are_refused(write):
    with pytest.raises(InputError, match=r"a\.asc: its timestamps are relative .* export it with absolute"):
        frames(write("a.asc", LOGS["asc"].replace("absolute", "relative")))


@pytest.mark.parametrize(
    ("ending", "valid", "damaged"),
    [
        ("asc", "1.500000", "1,500000"),
        ("asc", "1.500000", "-1.500000"),
        ("asc", " 101 ", " 1?1 "),
        ("asc", "d 1 FF", "d 2 FF"),
        ("asc", "Rx   d 1 FF\nEnd TriggerBlock\n", "Rx   d 1\n"),
        ("trc", "0101  1  FF", "01"),
        ("trc", "1  FF", "2  FF"),
    ],
)
def test_a_damaged_frame_is_refused_and_not_passed_over(write, ending, valid, damaged):
    with pytest.raises(InputError, match="frame 2 cannot be read; fix it"):
        frames(write(f"a.{ending}", LOGS[ending].replace(valid, damaged)))


def test_events_comments_and_remote_frames_are_no_damage(write):
    others = (
        "// 1 101 Rx d 1 FF\n1.2 CAN 1 Status:chip status error active\n1.3 1 Statistic: D 0 R 0\n1.4 1 ErrorFrame\n"
    )
    text = LOGS["asc"].replace("End Trig", f"{others}2.0 1 102 Rx r 8\nEnd Trig")
    assert frames(write("a.asc", text)) == [*FRAMES, (1, 0x102, b"")]


def test_a_blf_file_that_is_cut_short_is_refused(tmp_path, write):
    with can.Logger(tmp_path / "a.blf") as log:
        for number in range(500):
            log(can.Message(1.7e9 + number, number, False, data=[number % 256]))
    whole = (tmp_path / "a.blf").read_bytes()
    assert len(frames(write("a.blf.gz", gzip.compress(whole)))) == 500
    with pytest.raises(InputError, match=f"cut short, at 900 of {len(whole)} bytes"):
        frames(write("a.blf", whole[:900]))


def test_a_stray_byte_in_a_frame_is_refused(tmp_path):
    (tmp_path / "a.log").write_bytes(LOGS["log"].encode().replace(b"#FF", b"#F\xff"))
    with pytest.raises(InputError, match="frame 2 cannot be read"):
        frames(tmp_path / "a.log")


@pytest.mark.parametrize("ending", [*LOGS, "csv"])
def test_an_endless_line_is_refused_in_little_memory(write, ending):
    path = write(f"a.{ending}.gz", gzip.compress(b"\n\n" + b"A" * 50_000_000, 1))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"gz:3: this line has over 65536 characters"):
            frames(path)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.log.gz", "a.asc", "a.trc", "a.csv", "a.blf", "a.db"])
def test_too_many_frames_are_refused_before_the_first_is_parsed(tmp_path, monkeypatch, name):
    with can.Logger(tmp_path / name) as log:
        for number in range(100):
            log(can.Message(1.7e9 + number, 0x100, False, data=[number]))
    monkeypatch.setattr(log_size, "MAX_FRAMES", 100)
    assert len(frames(tmp_path / name)) == 100
    monkeypatch.setattr(log_size, "MAX_FRAMES", 90)
    with pytest.raises(InputError, match="over 90 frames; split it"):
        next(read_log(tmp_path / name))


def test_endless_blank_lines_are_refused(write):
    with pytest.raises(InputError, match="over 15000000 lines; split it"):
        frames(write("a.log.gz", gzip.compress(b"\n" * 20_000_000, 1)))


def test_a_blf_block_that_unpacks_to_a_huge_size_is_refused(tmp_path, write):
    can.Logger(tmp_path / "empty.blf").stop()
    body = struct.pack("<H6xL4x", 2, 0) + zlib.compress(bytes(70 << 20), 1)
    block = struct.pack("<4sHHLL", b"LOBJ", 16, 1, 16 + len(body), 10) + body
    with pytest.raises(InputError, match="blocks holds over 64 MiB"):
        frames(write("a.blf", (tmp_path / "empty.blf").read_bytes() + block))
