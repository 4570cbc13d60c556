"""This module reads the exports of the programs that come with ZLG's and CANalyst's adapters."""

import re
from collections.abc import Iterator

import can

from bmsnode.files.log_fields import BYTES, FLAGS, TIME_OF_DAY, build_frame, clock_time_s, match_line
from bmsnode.files.log_lines import LogLines

ZLG_HEADER = re.compile(
    r"""\W*(NO\s+Direction\s+Time\ Scale\s+Frame\ Type\s+Frame\ Format\s+Frame\ ID\s+Length|序号,系统时间,时间标识,)""",
    FLAGS,
)
# 0  Receive  10:00:00:000  Data frame  Standard frame  00000351  2  34 12
_ZLG_ENGLISH_LINE = re.compile(
    rf"""\s*\d+\s+(?:Receive|(?P<sent>Send))\s+{TIME_OF_DAY}\s+(?:Data|(?P<remote>Remote))\ frame\s+
    (?:Standard|(?P<extended>Extend(?:ed)?))\ frame\s+(?P<id>[0-9a-f]{{8}})\s+(?P<length>\d){BYTES}\s*$""",
    FLAGS,
)
# 00000,="10:00:00.000",0x592897,ch1,接收,0x0351,数据帧,标准帧,0x02,x| 34 12
_ZLG_CHINESE_LINE = re.compile(
    rf"""\s*\d+,=?"?{TIME_OF_DAY}"?,[^,]*,(?P<channel>ch\d+),(?:(?:接收|(?P<sent>发送)),)?0x(?P<id>[0-9a-f]{{1,8}}),
    (?:数据帧|(?P<remote>远程帧)),(?:标准帧|(?P<extended>扩展帧)),(?:CAN,)?(?:0x0)?(?P<length>\d),
    (?:x\|{BYTES})?\s*$""",
    FLAGS,
)

CANTEST_HEADER = re.compile(r"\W*序号\W+传输方向\W+(?:接收)?时间标识\W+帧ID\W+帧格式\W+帧类型")
# 0  接收  0x00138d78  0x00000351  数据帧  标准帧  0x02  34 12
# The time is either the adapter's count of ticks, or the time of day with one more digit, as in 10:00:00.250.0.
_CANTEST_LINE = re.compile(
    rf"""\s*\d+\s+(?:接收|(?P<sent>发送))\s+(?:0x(?P<ticks>[0-9a-f]{{8}})|{TIME_OF_DAY}(?:\.(?P<extra_ticks>\d))?)\s+
    0x(?P<id>[0-9a-f]{{8}})\s+(?:数据帧|(?P<remote>远程帧))\s+(?:标准帧|(?P<extended>扩展帧))\s+0x0(?P<length>\d){BYTES}\s*$""",
    FLAGS,
)
_TICKS_PER_SECOND = 10_000


def read_zlg(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that a ZLG or CANalyst tool exported, with the computer's time of day."""
    time_s = 0.0
    for line in lines:
        if ZLG_HEADER.match(line):
            continue
        # The English export ends each cell with a zero byte.
        match = _ZLG_CHINESE_LINE.match(line) or match_line(_ZLG_ENGLISH_LINE, line.replace("\0", " "))
        time_s = clock_time_s(match, previous_s=time_s)
        frame = build_frame(match, time_s, is_extended=bool(match["extended"]))
        frame.is_rx = not match["sent"]
        yield frame


def read_cantest(lines: LogLines) -> Iterator[can.Message]:
    """Yield the frames that ZLG's program CANTest saved as text."""
    counts_ticks = None
    time_s = 0.0
    for line in lines:
        if CANTEST_HEADER.match(line):
            continue
        match = match_line(_CANTEST_LINE, line)
        if counts_ticks is None:
            counts_ticks = bool(match["ticks"])
        if counts_ticks != bool(match["ticks"]):
            raise ValueError("the clock has changed")
        if counts_ticks and match["sent"]:
            raise ValueError("the adapter gives a time only to the frames that it receives")

        if counts_ticks:
            time_s = int(match["ticks"], 16) / _TICKS_PER_SECOND
        else:
            time_s = clock_time_s(match, previous_s=time_s) + int(match["extra_ticks"] or 0) / _TICKS_PER_SECOND
        frame = build_frame(match, time_s, is_extended=bool(match["extended"]))
        frame.is_rx = not match["sent"]
        yield frame
