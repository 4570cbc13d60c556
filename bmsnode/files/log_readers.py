"""This module reads the text logs of programs for which python-can has no reader.

Each reader yields the frames of its lines, and raises ValueError at the first line that it does not understand. Where
a format leaves the base of its numbers or the meaning of its times open, the reader first studies the head of the log,
and raises InputError unless the head settles the question.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import accumulate, islice, pairwise
from statistics import median

import can

from bmsnode.files.log_fields import (
    BYTES,
    FLAGS,
    MAX_STANDARD_ID,
    MIN_TYPICAL_PERIOD_S,
    WHOLE_TIME_OF_DAY,
    WRAPPING_CLOCK_WARNING,
    build_frame,
    clock_time_s,
    match_line,
    typical_period,
    wrapped_time_s,
)
from bmsnode.files.log_lines import LogLines, quote

# (1700000000.000000)  can0  RX - -  351   [2]  34 12   '4.'
CANDUMP_SCREEN_LINE = re.compile(
    rf"""\s*(?:\((?P<time>\d+\.\d+|\d{{4}}-\d\d-\d\d\ \d\d:\d\d:\d\d\.\d+)\)\s+)?
    (?P<channel>[\w.-]+)\s+(?:(?P<direction>[RT]X)\s+(?P<brs>[B-])\s+(?P<esi>[E-])\s+)?
    (?P<id>[0-9a-f]{{3}}|[0-9a-f]{{8}})\s+\[(?P<length>\d\d?)\]{BYTES}
    (?:\s+(?:'.*'|(?P<remote>remote\ request)|(?P<error>ERRORFRAME)))?\s*$""",
    FLAGS,
)
# <0x351> [2] 34 12
CANUTILS_SCREEN_LINE = re.compile(
    rf"\s*<0x(?P<id>[0-9a-f]{{3}}|[0-9a-f]{{8}})>\s+\[(?P<length>\d)\]{BYTES}(?:\s+(?P<remote>remote\ request))?\s*$",
    FLAGS,
)
_SHELL_LINE = re.compile(
    r"""
    .*\^[CZ]                                  # the key that stopped candump
    | \[\d+\][-+]?\s+[A-Z]                    # [1]+  Stopped
    | (\(\S+\)\ )?\[?[\w.-]+@[\w.-]+[:\ ].*[$#%]  # a prompt such as pi@bench:~ $
    | ([~/]\S*\ ?)?[$#]\s*$                   # a short prompt such as ~ #
    """,
    re.VERBOSE,
)
_CANDUMP_ERROR_DETAIL = re.compile(r"\s+[a-z-]+(\{.*\})?\s*$")
_CANDUMP_EPOCH_DIGITS = 10
# Gaps between frames hardly ever grow this many times in a row, so times that do are times since the start.
_MIN_RISING_TIMES = 8

# 1700000000.000000 1R11 351 34 12
CRTD_LINE = re.compile(
    rf"""\s*(?P<time>\d+\.\d+)\s+(?P<channel>\d?)
    (?:(?P<direction>[RT])(?P<bits>11|29)\s+(?P<id>[0-9a-f]{{1,8}}){BYTES}\s*$|C(?:XX|VR|EV|ER|ST)\b)""",
    FLAGS,
)

BUSMASTER_HEADER = re.compile(r"\s*\*\*\*BUSMASTER")
_BUSMASTER_START = rf"\s*{WHOLE_TIME_OF_DAY}:(?P<fraction>\d{{1,4}})\s+(?P<direction>[RT]x)\s+(?P<channel>\d+)\s+"
_BUSMASTER_TYPE = r"\s+(?:s|(?P<extended>x))(?P<remote>r)?\s+(?P<length>\d)"
# Each setting of the header has its base, and its form of a line.
_BUSMASTER_BASES = {
    # 10:00:00:0000 Rx 1 0x351 s 2 34 12
    "***HEX***": (
        16,
        re.compile(rf"{_BUSMASTER_START}(?:0x)?(?P<id>[0-9a-f]{{1,8}}){_BUSMASTER_TYPE}{BYTES}\s*$", FLAGS),
    ),
    # 10:00:00:0000 Rx 1 0849 s 2 052 018
    "***DEC***": (
        10,
        re.compile(rf"{_BUSMASTER_START}(?P<id>\d{{1,9}}){_BUSMASTER_TYPE}(?P<data>(?:\s+\d{{3}})*)\s*$", FLAGS),
    ),
}
_BUSMASTER_FRACTION_DIGITS = 4
# A relative time counts from the frame before, even if the log's filter left that frame out.
_BUSMASTER_RELATIVE_MODE = "***RELATIVE MODE***"
_BUSMASTER_CLOCK_MODES = ("***SYSTEM MODE***", "***ABSOLUTE MODE***")

PARSER_FLAGS_HEADER = re.compile(r"ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData")
# The time is in milliseconds. The meaning of a flag is not known, so the column Flags must be empty.
_PARSER_FLAGS_LINE = re.compile(
    r"""\d+\t(?P<channel>\d+)\t\d+\t(?P<direction>[RT]X)\t(?P<time>\d+)\t\t0x(?P<id>[0-9a-f]{8})\t(?P<length>\d)\t
    (?:0x)?(?P<data>[0-9a-f ]*)(?:\t.*)?$""",
    FLAGS,
)

# CAN Hacker 2 names its columns. CarBus Analyzer, its successor, gives the number of frames and their duration.
CAN_HACKER_HEADER = re.compile(r"Time +ID +DLC +Data\b|@ TEXT @ [23] @ \d+ @ \d+ @ \d+ @ (?P<duration_ms>\d+) @")
_CAN_HACKER_TIME = r"\s*(?P<time>\d\d?[.,]\d{3}(?:\d{3})?)\s+"
_CAN_HACKER_FRAME = r"(?P<id>[0-9a-f]{3}|[0-9a-f]{8})\s+(?P<length>\d)(?P<data>(?:[\t ][0-9a-f]{2}\b)*)(?:\s.*)?$"
# 18,876 351      2 34 12                   a comment
_CAN_HACKER_LINE = re.compile(_CAN_HACKER_TIME + _CAN_HACKER_FRAME, FLAGS)
# 18,876000  1  00000004  351  2  34 12  00000000  4.
# Before an 11-bit ID, the flags 4 mark a classic data frame. The meaning of other flags is not known.
_CARBUS_LINE = re.compile(
    rf"{_CAN_HACKER_TIME}(?P<channel>\d+)\t(?:0+4\t|[0-9a-f]+\t(?=[0-9a-f]{{8}}\t)){_CAN_HACKER_FRAME}", FLAGS
)
_MAX_CARBUS_DURATION_ERROR_S = 30


def read_candump_screen(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that candump printed to the screen. Without a time option, every frame has the time 0."""
    head_times = [match["time"] for line in lines.head if (match := CANDUMP_SCREEN_LINE.match(line))]
    style = _candump_time_style(head_times[0])
    times_are_gaps = False
    if style == "seconds":
        times_s = [float(time) for time in head_times if _candump_time_style(time) == style]
        times_are_gaps = _are_gaps(lines, times_s)
    if times_are_gaps:
        matches = [match for line in lines.head if (match := CANDUMP_SCREEN_LINE.match(line)) and match["time"]]
        gaps_s = [float(match["time"]) for match in matches]
        _check_no_gap_is_missing(lines, "`candump -td`", [match["id"] for match in matches], gaps_s)

    time_s = 0.0
    follows_error_frame = False
    for line in _without_shell_text(lines, CANDUMP_SCREEN_LINE, has_times=style != "none"):
        if follows_error_frame and _CANDUMP_ERROR_DETAIL.match(line):
            continue
        match = match_line(CANDUMP_SCREEN_LINE, line)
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
        frame = build_frame(match, time_s, is_extended=len(match["id"]) == 8, is_fd=len(match["length"]) == 2)
        frame.bitrate_switch = match["brs"] == "B"
        frame.error_state_indicator = match["esi"] == "E"
        yield frame


def candump_screen_has_time(line: str) -> bool:
    """Return whether a line of candump's screen output has a time."""
    return line.lstrip().startswith("(")


def read_canutils_screen(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that the candump of the old package canutils printed. That candump prints no times."""
    for line in _without_shell_text(lines, CANUTILS_SCREEN_LINE, has_times=False):
        match = match_line(CANUTILS_SCREEN_LINE, line)
        yield build_frame(match, time_s=0, is_extended=len(match["id"]) == 8)


def read_crtd(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a CRTD log, as OVMS writes it. A line without an ID is a comment or a status."""
    for line in lines:
        match = match_line(CRTD_LINE, line)
        if match["id"]:
            yield build_frame(match, float(match["time"]), is_extended=match["bits"] == "29")


def read_busmaster(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a BusMaster log, whose header gives the base of its numbers and its time mode."""
    settings = [line.strip() for line in lines.head]
    base_setting = next((setting for setting in settings if setting in _BUSMASTER_BASES), None)
    mode = next(
        (setting for setting in settings if setting in (_BUSMASTER_RELATIVE_MODE, *_BUSMASTER_CLOCK_MODES)), None
    )
    if not base_setting or not mode:
        raise lines.error("its header must say HEX or DEC, and the time mode; keep the header that BusMaster writes")
    base, line_pattern = _BUSMASTER_BASES[base_setting]
    times_are_gaps = mode == _BUSMASTER_RELATIVE_MODE
    matches = [match for line in lines.head if (match := line_pattern.match(line))]
    # Only BusMaster itself has the relative mode, and BusMaster never writes milliseconds.
    in_milliseconds = not times_are_gaps and _busmaster_counts_milliseconds(lines, matches)
    if times_are_gaps:
        other_settings = {*_BUSMASTER_CLOCK_MODES, *_BUSMASTER_BASES} - {base_setting}
        gaps_s = [clock_time_s(match, previous_s=0) for match in matches]
        _check_no_gap_is_missing(lines, "BusMaster's relative mode", [match["id"] for match in matches], gaps_s)
    else:
        other_settings = {_BUSMASTER_RELATIVE_MODE, *_BUSMASTER_BASES} - {base_setting}

    time_s = 0.0
    for line in lines:
        if line.lstrip().startswith("***") and line.strip() not in other_settings:
            continue
        match = match_line(line_pattern, line)
        if (len(match["fraction"]) < _BUSMASTER_FRACTION_DIGITS) != in_milliseconds:
            raise ValueError("the unit of the times has changed")
        if times_are_gaps:
            time_s = round(time_s + clock_time_s(match, previous_s=0), 9)
        else:
            time_s = clock_time_s(match, previous_s=time_s)
        data = bytes(int(byte, base) for byte in match["data"].split())
        yield build_frame(match, time_s, is_extended=bool(match["extended"]), data=data, id_base=base)


def read_parser_flags(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a tab-separated log whose first column is ParserFlags."""
    for line in lines:
        if not PARSER_FLAGS_HEADER.match(line):
            match = match_line(_PARSER_FLAGS_LINE, line)
            yield build_frame(match, int(match["time"]) / 1000, is_extended=int(match["id"], 16) > MAX_STANDARD_ID)


def read_can_hacker(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames of a trace from CAN Hacker or CarBus Analyzer, whose clock starts again each minute."""
    duration_ms = match_line(CAN_HACKER_HEADER, lines.first)["duration_ms"]
    line_pattern = _CARBUS_LINE
    if not duration_ms:
        line_pattern = _CAN_HACKER_LINE
        lines.warn(WRAPPING_CLOCK_WARNING)

    first_s = None
    time_s = 0.0
    for line in islice(lines, 1, None):
        if line.startswith("#"):
            continue
        match = match_line(line_pattern, line)
        time_s = wrapped_time_s(float(match["time"].replace(",", ".")), previous_s=time_s)
        if first_s is None:
            first_s = time_s
        yield build_frame(match, time_s, is_extended=len(match["id"]) == 8)

    if duration_ms and first_s is not None:
        stated_s = int(duration_ms) / 1000
        if abs(time_s - first_s - stated_s) > _MAX_CARBUS_DURATION_ERROR_S:
            lines.warn(
                f"its header says {stated_s:g} s, and its frames last {time_s - first_s:g} s; {WRAPPING_CLOCK_WARNING}"
            )


def _without_shell_text(lines: LogLines, frame_line: re.Pattern[str], *, has_times: bool) -> Iterator[str]:
    """Yield the lines of a terminal, except for what the shell printed after candump was stopped.

    A second capture may follow only in a log without times, because the pause would look like a silence on the bus.
    """
    is_in_shell = False
    has_warned = False
    for line in lines:
        if is_in_shell:
            is_in_shell = not frame_line.match(line)
            if has_times and not is_in_shell:
                raise lines.error(f"candump was stopped, and started again at line {lines.number}; split the log there")
        else:
            is_in_shell = bool(_SHELL_LINE.match(line)) and not frame_line.match(line)

        if not is_in_shell:
            yield line
        elif not has_warned:
            lines.warn(f"the shell's text is left out; it starts at line {lines.number} with {quote(line)}")
            has_warned = True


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


def _check_no_gap_is_missing(lines: LogLines, time_option: str, ids: Sequence[str], gaps_s: Iterable[float]) -> None:
    """Refuse a log of the gaps between frames if lines seem to have been taken out, which takes their time out too.

    A filter does not always leave a trace, so any other such log gets a warning.
    """
    period_s = typical_period(zip(ids, accumulate(gaps_s), strict=True))
    if period_s is not None and period_s < MIN_TYPICAL_PERIOD_S:
        raise lines.error(
            f"its times, from {time_option}, are too close together, as they are when lines have been filtered out; "
            "use the whole output, or record absolute times, as `candump -l` does"
        )
    lines.warn(
        f"{time_option} counts each time from the line before, so the times are wrong if lines were filtered out"
    )


def _busmaster_counts_milliseconds(lines: LogLines, matches: Sequence[re.Match[str]]) -> bool:
    """Return whether the last field of the times is milliseconds. Raise InputError if the log leaves that open.

    BusMaster writes tenths of a millisecond with four digits. SavvyCAN writes milliseconds with up to three.
    """
    fractions = {match["fraction"] for match in matches}
    widths = {len(fraction) for fraction in fractions}
    if max(widths, default=3) == 3:
        return True
    spans_seconds = len({match["seconds"] for match in matches}) > 1
    may_be_padded_ms = spans_seconds and len(fractions) > 1 and all(int(fraction) < 1000 for fraction in fractions)
    if widths == {_BUSMASTER_FRACTION_DIGITS} and not may_be_padded_ms:
        return False
    raise lines.error("its times may end in milliseconds or in tenths of them; write milliseconds with 3 digits")
