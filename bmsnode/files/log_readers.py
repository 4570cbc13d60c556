"""This module reads the text logs for which python-can has no reader.

Each reader yields the frames of its lines, and raises ValueError at the first line that it does not understand. Where
a format leaves the base of its numbers or the meaning of its times open, the reader first studies the head of the log,
and raises InputError unless the head settles the question.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median

import can

from bmsnode.files.log_lines import LogLines

MAX_STANDARD_ID = 0x7FF
_MAX_EXTENDED_ID = 0x1FFFFFFF
_MAX_CLASSIC_BYTES = 8
_FD_LENGTHS = frozenset((*range(9), 12, 16, 20, 24, 32, 48, 64))
_DAY_S = 86_400

_FLAGS = re.IGNORECASE | re.VERBOSE
_BYTES = r"(?P<data>(?:\s+[0-9a-f]{2})*)"
_WHOLE_TIME_OF_DAY = r"(?P<hours>\d+):(?P<minutes>[0-5]?\d):(?P<seconds>[0-5]?\d)"
_TIME_OF_DAY = rf"{_WHOLE_TIME_OF_DAY}[:.](?P<fraction>\d{{3,6}})"

# (1700000000.000000)  can0  RX - -  351   [2]  34 12   '4.'
CANDUMP_SCREEN_LINE = re.compile(
    rf"""\s*(?:\((?P<time>\d+\.\d+|\d{{4}}-\d\d-\d\d\ \d\d:\d\d:\d\d\.\d+)\)\s+)?
    (?P<channel>[\w.-]+)\s+(?:(?P<direction>[RT]X)\s+(?P<brs>[B-])\s+(?P<esi>[E-])\s+)?
    (?P<id>[0-9a-f]{{3}}|[0-9a-f]{{8}})\s+\[(?P<length>\d\d?)\]{_BYTES}
    (?:\s+(?:'.*'|(?P<remote>remote\ request)|(?P<error>ERRORFRAME)))?\s*$""",
    _FLAGS,
)
_CANDUMP_ERROR_DETAIL = re.compile(r"\s+[a-z-]+(\{.*\})?\s*$")
_CANDUMP_EPOCH_DIGITS = 10
# Gaps between frames hardly ever grow this many times in a row, so times that do are times since the start.
_MIN_RISING_TIMES = 8

# (12.34) RX0 3A [2] 34 12
SERIAL_LINE = re.compile(
    rf"""\s*\((?P<time>\d+\.\d+)\)\s+(?P<direction>[RT]X)(?P<channel>\d+)\s+
    (?P<id>[0-9a-f]{{1,8}})\s+\[(?P<length>\d\d?)\]{_BYTES}\s*$""",
    _FLAGS,
)

# 1700000000.000000 1R11 351 34 12
CRTD_LINE = re.compile(
    rf"""\s*(?P<time>\d+\.\d+)\s+(?P<channel>\d?)
    (?:(?P<direction>[RT])(?P<bits>11|29)\s+(?P<id>[0-9a-f]{{1,8}}){_BYTES}\s*$|C(?:XX|VR|EV|ER|ST)\b)""",
    _FLAGS,
)

# Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8
SAVVYCAN_HEADER = re.compile(r"\W*Time\ ?Stamp\W+ID\W+Extended\W+(?P<direction>Dir\W+)?Bus\W+(LEN|DLC)\W+D1\W", _FLAGS)
_SAVVYCAN_ROW = re.compile(
    r"""(?P<time>-?\d+),(?P<id>[0-9a-f]{1,8}),(?P<extended>true|false|1|0),(?:(?P<direction>[RT]x),)?
    (?P<channel>\d+),(?P<length>\d\d?)(?P<data>(?:,[0-9a-f]{1,2})*),*$""",
    _FLAGS,
)
_CELL_SEPARATOR = re.compile(r"[,;\t|]")
_SAVVYCAN_ID_DIGITS = 8
# Read as microseconds, the times of a logger that counts milliseconds give periods below this.
_MIN_TYPICAL_PERIOD_US = 2000
_MIN_EPOCH_US = 10**15

BUSMASTER_HEADER = re.compile(r"\s*\*\*\*BUSMASTER")
# 10:00:00:0000 Rx 1 0x351 s 2 34 12
_BUSMASTER_LINE = re.compile(
    rf"""\s*{_WHOLE_TIME_OF_DAY}:(?P<fraction>\d{{1,4}})\s+(?P<direction>[RT]x)\s+(?P<channel>\d+)\s+
    (?:0x)?(?P<id>[0-9a-f]{{1,8}})\s+(?:s|(?P<extended>x))(?P<remote>r)?\s+(?P<length>\d){_BYTES}\s*$""",
    _FLAGS,
)
_BUSMASTER_FRACTION_DIGITS = 4
_BUSMASTER_UNREAD_MODES = ("***DEC***", "***RELATIVE MODE***")

ZLG_HEADER = re.compile(
    r"""\W*(NO\s+Direction\s+Time\ Scale\s+Frame\ Type\s+Frame\ Format\s+Frame\ ID\s+Length|序号,系统时间,时间标识,)""",
    _FLAGS,
)
# 0  Receive  10:00:00:000  Data frame  Standard frame  00000351  2  34 12
_ZLG_ENGLISH_LINE = re.compile(
    rf"""\s*\d+\s+(?:Receive|(?P<sent>Send))\s+{_TIME_OF_DAY}\s+(?:Data|(?P<remote>Remote))\ frame\s+
    (?:Standard|(?P<extended>Extend(?:ed)?))\ frame\s+(?P<id>[0-9a-f]{{8}})\s+(?P<length>\d){_BYTES}\s*$""",
    _FLAGS,
)
# 00000,="10:00:00.000",0x592897,ch1,接收,0x0351,数据帧,标准帧,0x02,x| 34 12
_ZLG_CHINESE_LINE = re.compile(
    rf"""\s*\d+,=?"?{_TIME_OF_DAY}"?,[^,]*,(?P<channel>ch\d+),(?:(?:接收|(?P<sent>发送)),)?0x(?P<id>[0-9a-f]{{1,8}}),
    (?:数据帧|(?P<remote>远程帧)),(?:标准帧|(?P<extended>扩展帧)),(?:CAN,)?(?:0x0)?(?P<length>\d),
    (?:x\|{_BYTES})?\s*$""",
    _FLAGS,
)


def read_candump_screen(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that candump printed to the screen. Without a time option, every frame has the time 0."""
    head_times = [match["time"] for line in lines.head if (match := CANDUMP_SCREEN_LINE.match(line))]
    style = _candump_time_style(head_times[0])
    times_are_gaps = False
    if style == "seconds":
        times_s = [float(time) for time in head_times if _candump_time_style(time) == style]
        times_are_gaps = _are_gaps(lines, times_s)

    time_s = 0.0
    follows_error_frame = False
    for line in lines:
        if follows_error_frame and _CANDUMP_ERROR_DETAIL.match(line):
            continue
        match = _match(CANDUMP_SCREEN_LINE, line)
        if _candump_time_style(match["time"]) != style:
            raise ValueError("the time option has changed")
        if times_are_gaps:
            time_s = round(time_s + float(match["time"]), 9)
        elif style == "date":
            time_s = datetime.fromisoformat(match["time"]).replace(tzinfo=UTC).timestamp()
        elif style != "none":
            time_s = float(match["time"])

        follows_error_frame = bool(match["error"])
        if follows_error_frame:
            yield can.Message(timestamp=time_s, is_error_frame=True)
            continue
        # candump pads a 29-bit ID to eight digits, and the length of a CAN FD frame to two.
        frame = _frame(match, time_s, is_extended=len(match["id"]) == 8, is_fd=len(match["length"]) == 2)
        frame.bitrate_switch = match["brs"] == "B"
        frame.error_state_indicator = match["esi"] == "E"
        yield frame


def read_serial(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a serial logger such as Battery-Emulator, which does not say how many bits an ID has."""
    for line in lines:
        if line.startswith("#"):
            continue
        match = _match(SERIAL_LINE, line)
        is_extended = len(match["id"]) == 8 or int(match["id"], 16) > MAX_STANDARD_ID
        is_fd = int(match["length"]) > _MAX_CLASSIC_BYTES
        yield _frame(match, float(match["time"]), is_extended=is_extended, is_fd=is_fd)


def read_crtd(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a CRTD log, as OVMS writes it. A line without an ID is a comment or a status."""
    for line in lines:
        match = _match(CRTD_LINE, line)
        if match["id"]:
            yield _frame(match, float(match["time"]), is_extended=match["bits"] == "29")


def read_savvycan(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of the CSV file of SavvyCAN or GVRET. Its numbers are hex, and its times are microseconds."""
    head_rows = [row for line in lines.head if (row := _SAVVYCAN_ROW.match(_with_commas(line)))]
    _check_savvycan_base(lines, head_rows)
    _check_savvycan_unit(lines, head_rows)

    has_direction = False
    for line in lines:
        if header := SAVVYCAN_HEADER.match(line):
            has_direction = bool(header["direction"])
            continue
        row = _match(_SAVVYCAN_ROW, _with_commas(line))
        if bool(row["direction"]) != has_direction:
            raise ValueError("the columns do not fit the header")
        length = int(row["length"])
        # The columns beyond the frame's length hold padding.
        data = bytes(int(cell, 16) for cell in row["data"].split(",")[1 : length + 1])
        # Some loggers never set the flag. An ID beyond 11 bits leaves no doubt.
        is_extended = row["extended"].lower() in ("true", "1") or int(row["id"], 16) > MAX_STANDARD_ID
        yield _frame(row, int(row["time"]) / 1e6, is_extended=is_extended, is_fd=length > _MAX_CLASSIC_BYTES, data=data)


def read_busmaster(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a BusMaster log that is in hex, and whose times are not relative to each other."""
    settings = {line.strip() for line in lines.head}
    if "***HEX***" not in settings or not settings & {"***SYSTEM MODE***", "***ABSOLUTE MODE***"}:
        raise lines.error("its header must say HEX, and SYSTEM MODE or ABSOLUTE MODE; log it with those settings")
    in_milliseconds = _busmaster_counts_milliseconds(lines)

    time_s = 0.0
    for line in lines:
        if line.lstrip().startswith("***") and line.strip() not in _BUSMASTER_UNREAD_MODES:
            continue
        match = _match(_BUSMASTER_LINE, line)
        if (len(match["fraction"]) < _BUSMASTER_FRACTION_DIGITS) != in_milliseconds:
            raise ValueError("the unit of the times has changed")
        time_s = _clock_time_s(match, previous_s=time_s)
        yield _frame(match, time_s, is_extended=bool(match["extended"]))


def read_zlg(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that a ZLG or CANalyst tool exported, with the computer's time of day."""
    time_s = 0.0
    for line in lines:
        if ZLG_HEADER.match(line):
            continue
        # The English export ends each cell with a zero byte.
        match = _ZLG_CHINESE_LINE.match(line) or _match(_ZLG_ENGLISH_LINE, line.replace("\0", " "))
        time_s = _clock_time_s(match, previous_s=time_s)
        frame = _frame(match, time_s, is_extended=bool(match["extended"]))
        frame.is_rx = not match["sent"]
        yield frame


def _match(pattern: re.Pattern[str], line: str) -> re.Match[str]:
    match = pattern.match(line)
    if not match:
        raise ValueError("the line is not a frame")
    return match


def _frame(
    match: re.Match[str], time_s: float, *, is_extended: bool, is_fd: bool = False, data: bytes | None = None
) -> can.Message:
    """Build a frame from the named groups of a line. Raise ValueError unless the frame can have been on a bus."""
    fields = match.groupdict(default="")
    if data is None:
        data = bytes.fromhex(fields["data"])
    length = int(fields.get("length", len(data)))
    is_remote = bool(fields.get("remote"))
    can_id = int(fields["id"], 16)

    if can_id > _MAX_EXTENDED_ID or (can_id > MAX_STANDARD_ID and not is_extended):
        raise ValueError("the ID has too many bits")
    if length not in _FD_LENGTHS or (length > _MAX_CLASSIC_BYTES and not is_fd):
        raise ValueError("no frame has this length")
    if len(data) != length and not is_remote:
        raise ValueError("the data disagrees with the length")
    return can.Message(
        timestamp=time_s,
        arbitration_id=can_id,
        is_extended_id=is_extended,
        is_remote_frame=is_remote,
        is_fd=is_fd,
        is_rx=not fields.get("direction", "").upper().startswith("T"),
        channel=fields.get("channel") or None,
        dlc=length,
        data=data,
    )


def _clock_time_s(match: re.Match[str], previous_s: float) -> float:
    """Convert a time of day to seconds. The count continues beyond midnight."""
    whole_s = 3600 * int(match["hours"]) + 60 * int(match["minutes"]) + int(match["seconds"])
    time_s = whole_s + float("0." + match["fraction"].zfill(3))  # Milliseconds may lack their padding.
    days = max(0, round((previous_s - time_s) / _DAY_S))
    return time_s + days * _DAY_S


def _candump_time_style(time: str | None) -> str:
    """Return which of candump's time options printed a time. `-td` and `-tz` both print "seconds"."""
    if not time:
        return "none"
    if "-" in time:
        return "date"
    if time.index(".") >= _CANDUMP_EPOCH_DIGITS:
        return "epoch"
    return "seconds"


def _are_gaps(lines: LogLines, times_s: Sequence[float]) -> bool:
    """Return whether candump's times are the gaps between frames (`-td`), and not the times since the start (`-tz`).

    Gaps start at 0, and then go up and down around one level. Times since the start keep growing, although frames from
    several interfaces may be slightly out of order. If the times do neither, this function raises InputError.
    """
    if not any(times_s[:-1]):  # Both meanings give the same result.
        return False
    steps = len(times_s) - 1
    rises = sum(later > earlier for earlier, later in pairwise(times_s))
    falls = sum(later < earlier for earlier, later in pairwise(times_s))
    middle = len(times_s) // 2
    keeps_growing = median(times_s[middle:]) > max(times_s[:middle])
    often_falls = falls > steps / 10
    if keeps_growing and not often_falls and rises >= _MIN_RISING_TIMES:
        return False
    if not keeps_growing and often_falls and times_s[0] == 0:
        return True
    raise lines.error("its times do not show whether candump ran with -td or -tz; record it with `candump -l`")


def _with_commas(line: str) -> str:
    """Return a row of a CSV file with commas between its cells, and without quotation marks or spaces around them."""
    separator = _CELL_SEPARATOR.search(line)
    if not separator:
        return line
    return ",".join(cell.strip().strip('"') for cell in line.split(separator[0]))


def _check_savvycan_base(lines: LogLines, rows: Sequence[re.Match[str]]) -> None:
    """Raise InputError if the numbers may be decimal. Other loggers copy SavvyCAN's header, but not always its base."""
    ids_are_padded = all(len(row["id"]) == _SAVVYCAN_ID_DIGITS for row in rows)
    has_hex_id = any(re.search("[a-fA-F]", row["id"]) for row in rows)
    has_hex_data = any(re.search("[a-fA-F]", row["data"]) for row in rows)
    # An ID that is beyond 11 bits only when it is read as hex, in a frame that is marked as 11 bits, may be decimal.
    has_decimal_id = any(
        row["extended"].lower() in ("false", "0") and row["id"].isdigit() and 800 <= int(row["id"]) <= MAX_STANDARD_ID
        for row in rows
    )
    is_hex = has_hex_id or (not has_decimal_id and (ids_are_padded or has_hex_data))
    if not is_hex:
        raise lines.error("its numbers may be decimal or hex; save it with SavvyCAN, which writes hex IDs of 8 digits")


def _check_savvycan_unit(lines: LogLines, rows: Sequence[re.Match[str]]) -> None:
    """Raise InputError if the times may be milliseconds, which some loggers write under the same header."""
    times_us = [int(row["time"]) for row in rows]
    if len(set(times_us)) < 2 or abs(times_us[0]) >= _MIN_EPOCH_US:
        return
    times_by_id: dict[str, list[int]] = defaultdict(list)
    for row, time_us in zip(rows, times_us, strict=True):
        times_by_id[row["id"]].append(time_us)
    periods_us = [(max(times) - min(times)) / (len(times) - 1) for times in times_by_id.values() if len(times) > 1]
    # If no ID comes twice, every period is longer than the log.
    typical_period_us = median(periods_us or [max(times_us) - min(times_us)])
    if typical_period_us < _MIN_TYPICAL_PERIOD_US:
        raise lines.error(
            "its times are too close together for microseconds, the unit of SavvyCAN; "
            "if they are milliseconds, multiply them by 1000"
        )


def _busmaster_counts_milliseconds(lines: LogLines) -> bool:
    """Return whether the last field of the times is milliseconds. Raise InputError if the log leaves that open.

    BusMaster writes tenths of a millisecond with four digits. SavvyCAN writes milliseconds with up to three.
    """
    matches = [match for line in lines.head if (match := _BUSMASTER_LINE.match(line))]
    fractions = {match["fraction"] for match in matches}
    widths = {len(fraction) for fraction in fractions}
    if max(widths, default=3) == 3:
        return True
    spans_seconds = len({match["seconds"] for match in matches}) > 1
    may_be_padded_ms = spans_seconds and len(fractions) > 1 and all(int(fraction) < 1000 for fraction in fractions)
    if widths == {_BUSMASTER_FRACTION_DIGITS} and not may_be_padded_ms:
        return False
    raise lines.error("its times may end in milliseconds or in tenths of them; write milliseconds with 3 digits")
