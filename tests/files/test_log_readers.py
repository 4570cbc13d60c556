import gzip

import can
import pytest

from bmsnode.errors import InputError
from bmsnode.files.log import read_log
from tests.support import DBC_HEAD

# Each log holds these frames: the time, the ID, whether the ID has 29 bits, and the data.
FRAMES = [(0, 0x351, False, b"\x10\xab"), (0.25, 0x18FF50E5, True, b"\x20")]
SAVVYCAN = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
BUSMASTER = "***BUSMASTER Ver 3.2.2***\n***HEX***\n***SYSTEM MODE***\n"
CANTEST = "序号     传输方向  接收时间标识   帧ID    帧格式  帧类型  数据长度   数据\n"
LOGS = {
    "candump -l": "(5.000000) can0 351#10AB\n(5.250000) can0 18FF50E5#20\n",
    "candump -ta": " (1700000000.000000)  can0  351   [2]  10 AB\n (1700000000.250000)  can0  18FF50E5   [1]  20\n",
    "candump -tA -x -a": " (2024-02-29 23:59:59.900000)  can0  RX - -  351   [2]  10 AB   '..'\n"
    " (2024-03-01 00:00:00.150000)  can0  TX - -  18FF50E5   [1]  20   ' '\n",
    "pcan": ";$FILEVERSION=1.1\n;$STARTTIME=45355.5\n 1) 0.0 Rx 0351 2 10 AB\n 2) 250.0 Rx 18FF50E5 1 20\n",
    "pcan without a version": ";$STARTTIME=45355.5\n 1) 0.0 Rx 0351 2 10 AB\n 2) 250.0 Tx 18FF50E5 1 20\n",
    "python-can": "timestamp,arbitration_id,extended,remote,error,dlc,data\n"
    "1.0,0x351,0,0,0,2,EKs=\n1.25,0x18ff50e5,1,0,0,1,IA==\n",
    "savvycan": SAVVYCAN
    + "-1700000000250000,00000351,false,Rx,0,2,10,AB,\n-1700000000000000,18FF50E5,true,Rx,0,1,20,\n",
    "gvret": "Time Stamp;ID;Extended;Bus;LEN;D1;D2\n1000;351;FALSE;0;2;10;AB\n251000;18FF50E5;TRUE;0;1;20;0\n",
    "busmaster": BUSMASTER + "23:59:59:9000 Rx 1 0x351 s 2 10 AB\n00:00:00:1500 Rx 1 0x18FF50E5 x 1 20\n",
    "busmaster in ms": BUSMASTER + "10:00:00:2 Rx 0 00000351 s 2 10 AB\n10:00:00:252 Rx 0 18FF50E5 x 1 20\n",
    "zlg in English": "NO  Direction  Time Scale  Frame Type  Frame Format  Frame ID  Length  \0 Data\n"
    "0  \0Receive  \x0010:00:00:000  \0Data frame  \0Standard frame  \x0000000351  \x002  \x0010 ab  \0\n"
    "1  Receive  10:00:00:250  Data frame  Extended frame  18ff50e5  1  20\n",
    "zlg in Chinese": "序号,系统时间,时间标识,CAN通道,传输方向,ID号,帧类型,帧格式,长度,数据\n"
    '00000,="10:00:00.000",0x10,ch1,接收,0x0351,数据帧,标准帧,0x02,x| 10 AB \n'
    '00001,="10:00:00.250",0x9D4,ch1,发送,0x18FF50E5,数据帧,扩展帧,0x01,x| 20 \n',
    "cantest": CANTEST + "0\t\t接收   0x00138d78   0x00000351  数据帧  标准帧  0x02   10 ab \n"
    "1\t接收\t0x0013973c\t0x18ff50e5\t数据帧\t扩展帧\t0x01\t20\t\n",
    "cantest with the time of day": CANTEST + "0  接收  23:59:59.900.5  0x00000351  数据帧  标准帧  0x02  10 ab \n"
    "1  发送  00:00:00.150.5  0x18ff50e5  数据帧  扩展帧  0x01  20 \n",
    "savvycan in ms": SAVVYCAN.replace("Stamp", "Stamp (ms)")
    + "7,351,false,Rx,0,2,10,AB\n257,18FF50E5,true,Rx,0,1,20\n",
    "busmaster in decimal": BUSMASTER.replace("HEX", "DEC")
    + "10:00:00:1000 Rx 1 0849 s 2 016 171\n10:00:00:3500 Rx 1 419385573 x 1 032\n",
    "busmaster with gaps": BUSMASTER.replace("SYSTEM", "RELATIVE")
    + "00:00:01:0500 Rx 1 0x351 s 2 10 AB\n00:00:00:2500 Rx 1 0x18FF50E5 x 1 20\n",
    "yacht devices": "23:59:59.900 R 00000351 10 AB\n00:00:00.150 T 18FF50E5 20\n",
    "parser flags": "ParserFlags\tCh\tCounter\tT/R\tTime\tFlags\tCAN ID\tLen\tData\tParser Name\n"
    "1\t0\t1\tRX\t7000\t\t0x00000351\t2\t0x10 ab \tDefault\t\n1\t0\t2\tRX\t7250\t\t0x18ff50e5\t1\t0x20 \t\n",
    "can hacker": "Time   ID     DLC Data    Comment\n59,900 351      2 10 AB   best\n00,150 18FF50E5 1 20\n",
    "carbus": "@ TEXT @ 3 @ 64 @ 0 @ 2 @ 250 @ 00:00:00.250 @\n# $LocalTime=10:00:00.000\n"
    "59,900000\t1\t00000004\t351\t2\t10 AB   \t00000000\t  \t\n"
    "00,150000\t1\t00000004\t18FF50E5\t1\t20\t00000000\t \t\n",
    "mcp_can": "23:59:59.900 -> Standard ID: 0x351       DLC: 2  Data: 0x10 0xAB\n"
    "00:00:00.150 -> Extended ID: 0x18FF50E5  DLC: 1  Data: 0x20\n",
    "slcan": "t351210ABE9FC\nz\nT18FF50E51200096\n",
    "slcan in the IDE": "10:00:00.000 -> t351210AB\n10:00:00.250 -> T18FF50E5120\n",
    "serial in the IDE": "10:00:00.000 -> (3.00) RX0 351 [2] 10 AB\n10:00:00.300 -> (3.25) TX1 18FF50E5 [1] 20\n",
    "crtd": "7.0 CXX OVMS CRTD\n7.000 1R11 351 10 ab\n7.250 1R29 18FF50E5 20\n",
    "serial": "(3.00) RX0 351 [2] 10 AB\n# a note\n(3.25) TX1 18FF50E5 [1] 20\n",
}


def frames(path, **options):
    read = list(read_log(path, **options))
    start_s = read[0].timestamp
    return [(round(one.timestamp - start_s, 4), one.arbitration_id, one.is_extended_id, one.data) for one in read]


def candump(times_s):
    return "".join(f" ({time_s:010.6f})  can0  351   [1]  00\n" for time_s in times_s)


def savvycan(times, id_count=1):
    return SAVVYCAN + "".join(
        f"{time},0000035{'ABC'[index % id_count]},false,Rx,0,1,00,\n" for index, time in enumerate(times)
    )


@pytest.mark.parametrize("name", ["a", "a.txt", "a.log", "a.csv", "a.asc"])
@pytest.mark.parametrize("kind", LOGS)
def test_a_log_is_recognised_under_any_name(write, kind, name):
    assert frames(write(name, LOGS[kind].encode())) == FRAMES


def test_asc_blf_gzip_and_gbk_are_recognised(tmp_path, write):
    with can.Logger(tmp_path / "a.blf") as log:
        for time_s, can_id, is_extended, data in FRAMES:
            log(can.Message(1.7e9 + time_s, can_id, is_extended, data=data))
    assert frames(write("blf", gzip.compress((tmp_path / "a.blf").read_bytes()))) == FRAMES
    assert frames(write("asc", "base hex\n1.00 1 351 Rx d 2 10 AB\n1.25 1 18FF50E5x Rx d 1 20\n")) == FRAMES
    assert frames(write("gbk", LOGS["zlg in Chinese"].encode("gbk"))) == FRAMES


@pytest.mark.parametrize("kind", LOGS)
def test_a_title_and_a_cut_last_line_are_left_out_with_warnings(write, kind):
    cut_line = LOGS[kind].splitlines()[-1][:14]
    text = "Bench 3\n" + LOGS[kind].replace("\n", "\r\n\r\n") + cut_line
    warnings = []
    assert frames(write("a.txt", text.encode()), warnings=warnings) == FRAMES
    assert "the last line is cut short" in warnings[0]
    assert "the text before line 2 is left out; it ends with 'Bench 3'" in warnings[1]


@pytest.mark.parametrize("kind", LOGS)
def test_a_refusal_shows_the_damaged_line(write, kind):
    number = LOGS[kind].count("\n") + 1
    with pytest.raises(InputError, match=f"a.txt:{number}: frame 3 cannot be read; .* The line is 'oops'"):
        frames(write("a.txt", (LOGS[kind] + "oops\n").encode()))


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("crtd", "8.0 1R11 351 10"),
        ("yacht devices", "00:00:01.000 R 18FF50E5 10"),
        ("gvret", "500000;351;FALSE;0;2;10;A"),
    ],
)
def test_a_cut_line_that_looks_like_a_frame_is_left_out(write, kind, line):
    assert frames(write("a.txt", LOGS[kind] + line)) == FRAMES


@pytest.mark.parametrize("start", ["2  发送  0x00000000", "2  接收  10:00:00.000.0"])
def test_a_cantest_frame_whose_time_is_not_on_the_adapter_s_clock_is_refused(write, start):
    text = f"{LOGS['cantest']}{start}  0x00000351  数据帧  标准帧  0x02  10 ab \n"
    with pytest.raises(InputError, match=r"a\.txt:4: frame 3 cannot be read"):
        frames(write("a.txt", text.encode("gbk")))


def test_a_short_last_frame_of_candump_without_a_line_end_gets_a_warning(write):
    warnings = []
    assert frames(write("a.log", LOGS["candump -l"].strip()), warnings=warnings) == FRAMES
    assert "may be cut short" in warnings[0]


def test_candump_gaps_and_times_since_the_start_give_the_same_frames(write):
    times_s = [0, 0.001, 0.1, 0.101, 0.2, 0.201, 0.3, 0.301, 0.4, 0.401]
    gaps_s = [0, *[0.001, 0.099] * 4, 0.001]
    for printed_s in (times_s, gaps_s):
        assert [time_s for time_s, *_ in frames(write("a.log", candump(printed_s)))] == times_s


def test_a_unit_in_savvycans_heading_settles_the_doubt(write):
    text = savvycan([0, 2000, 4000])
    for unit, period_s in (("ms", 2), ("us", 0.002)):
        warnings = []
        read = frames(write("a.csv", text.replace("Stamp", f"Stamp ({unit})")), warnings=warnings)
        assert [time_s for time_s, *_ in read] == [0, period_s, 2 * period_s]
        assert not warnings


def test_periods_that_are_too_long_for_milliseconds_need_no_warning(write):
    warnings = []
    assert frames(write("a.csv", savvycan([0, 100_003, 200_000])), warnings=warnings)[-1][0] == 0.2
    assert not warnings


def test_the_error_frames_of_a_candump_log_are_left_out(write):
    errors = "".join(f"(5.1) can0 {flags}#0004000000000000\n" for flags in ("20000004", "20000040", "20000088"))
    assert frames(write("a.log", LOGS["candump -l"] + errors)) == FRAMES


@pytest.mark.parametrize(
    "text",
    [
        "(1.0) can0 351#R2\n",
        "base hex\n1.0 1 351 Rx r 2\n",
        ";$FILEVERSION=1.1\n;$STARTTIME=45355.5\n 1) 0.0 Rx 0351 2 RTR\n",
        BUSMASTER + "10:00:00:1000 Rx 1 0x351 sr 2\n",
        "Standard ID: 0x351       DLC: 2  Data: REMOTE REQUEST FRAME\n",
        "r3512\n",
        "<0x351> [2] remote request\n",
    ],
)
def test_a_remote_frame_is_not_read_as_data(write, text):
    (frame,) = read_log(write("a.txt", text), needs_times=False)
    assert (frame.arbitration_id, frame.is_remote_frame, frame.dlc, frame.data) == (0x351, True, 2, b"")


@pytest.mark.parametrize("text", ["Standard ID: 0x351  DLC: 2  Data: 0x10 0xAB\n", "S6\rO\rt351210ab\r"])
def test_a_serial_print_without_times_is_read_only_where_no_times_are_needed(write, text):
    assert frames(write("a.txt", text), needs_times=False) == FRAMES[:1]
    with pytest.raises(InputError, match="have no times"):
        frames(write("a.txt", text))


@pytest.mark.parametrize(
    "shell_text",
    [
        "^Z\n[1]+  Stopped                 candump can0\n",
        "^Cpi@bench:~ $ ls\nnotes.txt\npi@bench:~ $ ",
        "(venv) [pi@bench logs]$ \n",
        "~ # \n",
        " (1700000000.500000)  can0  351   [2]  10^C\n",
    ],
)
def test_the_shells_text_after_a_capture_is_left_out_with_a_warning(write, shell_text):
    warnings = []
    assert frames(write("a.txt", LOGS["candump -ta"] + shell_text), warnings=warnings) == FRAMES
    (warning,) = warnings
    assert "the shell's text is left out; it starts at line" in warning


@pytest.mark.parametrize(
    "capture",
    ["can0  351   [2]  10 AB   '^C'\ncan0  18FF50E5   [1]  20\n", "<0x351> [2] 10 ab \n<0x18ff50e5> [1] 20 \n"],
)
def test_captures_without_times_are_joined(write, capture):
    path = write("a.txt", f"{capture}pi@bench:~ $ candump can0\n{capture}")
    assert frames(path, needs_times=False) == [(0, *frame) for _, *frame in FRAMES] * 2
    with pytest.raises(InputError, match="have no times"):
        frames(path)


def test_candump_shows_remote_error_and_fd_frames(write):
    text = (
        "can0  00000351   [2]  remote request\n"
        "can0  20000004   [8]  00 04 00 00 00 00 00 00   ERRORFRAME\n\tcontroller-problem{rx-error-warning}\n"
        "can0  351  [12] " + " 0A" * 12 + "\n"
    )
    remote, fd = read_log(write("a.log", text), needs_times=False)
    assert remote.is_remote_frame and remote.is_extended_id and remote.dlc == 2
    assert fd.is_fd and not fd.is_extended_id and fd.data == b"\n" * 12


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (candump([0, 0.1, 0.1, 0.1]), "-td or -tz"),
        (candump([0, 0.1, 0.2]), "-td or -tz"),
        (LOGS["candump -ta"] + "can0  351   [1]  00\n", "frame 3"),
        (LOGS["candump -ta"].replace("[1]", "[2]"), "frame 2"),
        (LOGS["candump -ta"].replace("351", "851"), "frame 1"),
        (SAVVYCAN + "100,00000351,false,Rx,0,1,AB\n1100,00000351,false,Rx,0,1,AB\n", "if they are milliseconds"),
        (SAVVYCAN + "0,849,false,Rx,0,1,AB\n", "decimal or hex"),
        (SAVVYCAN + "0,256,false,Rx,0,1,16\n", "decimal or hex"),
        (SAVVYCAN + "0.5,00000351,false,Rx,0,1,16\n", "frame 1"),
        (SAVVYCAN + "0,00000351,false,Rx,0,1,171\n", "frame 1"),
        (LOGS["busmaster"].replace("HEX", "DEC"), "frame 1"),
        (LOGS["busmaster in decimal"].replace("171", "256"), "frame 1"),
        (savvycan([0, 2003, 4001, 6002]), "if they are milliseconds"),
        (savvycan([0, 5000, 10000]), "if they are milliseconds"),
        (savvycan([0, 1, 3, 30001, 30002, 30004], id_count=3), "if they are milliseconds"),
        (savvycan([0, 2, 1000, 1002, 2000, 2002, 900_000, 900_002], id_count=2), "too close together"),
        (savvycan([1_700_000_000_000, 1_700_000_120_000]), "epoch times in milliseconds"),
        (candump([0, *[0.0003, 0.0002] * 5]), "lines have been filtered out"),
        (candump([0.5, *[0.3, 0.2] * 5]), "-td or -tz"),
        (LOGS["parser flags"].replace("7250\t", "7250\tR"), "frame 2"),
        (LOGS["carbus"].replace("00000004\t351", "00000006\t351"), "frame 1"),
        (LOGS["slcan"].replace("E9FC", "F000"), "frame 1"),
        (LOGS["slcan"].replace("0096", ""), "frame 2"),
        ("t351210AB20\n", "frame 1"),
        (LOGS["mcp_can"].replace("00:00:00.150 -> ", ""), "frame 2"),
        (LOGS["busmaster"].replace("***SYSTEM MODE***", ""), "must say HEX"),
        (LOGS["busmaster"] + "***RELATIVE MODE***\n", "frame 3"),
        (LOGS["busmaster with gaps"] + "***SYSTEM MODE***\n", "frame 3"),
        (LOGS["busmaster with gaps"].replace(":2500", ":250"), "frame 2"),
        (BUSMASTER.replace("SYSTEM", "RELATIVE") + "0:0:0:0003 Rx 1 0x351 s 0\n" * 3, "have been filtered out"),
        (LOGS["candump -ta"] + "pi@bench:~ $ candump -ta can0\n" + LOGS["candump -ta"], "started again at line 4"),
        (LOGS["yacht devices"].replace(" 20", " 20" * 9), "frame 2"),
        (LOGS["busmaster"] + "***DEC***\n", "frame 3"),
        (BUSMASTER + "1:0:0:0900 Rx 1 0x351 s 0\n1:0:1:0100 Rx 1 0x351 s 0\n", "tenths"),
        ("\n1512 351 2 10 16\n", "a.txt:2: unknown log format.*'1512 351 2 10 16'"),
    ],
)
def test_a_log_that_could_be_misread_is_refused(write, text, error):
    with pytest.raises(InputError, match=error):
        frames(write("a.txt", text))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (candump([0, *[0.001, 0.099] * 4]), "wrong if lines were filtered out"),
        (savvycan([0, 10003, 20001]), "taken as microseconds"),
        (savvycan([0, 1000, 2000, 900_000]), "taken as microseconds"),
        (LOGS["busmaster with gaps"], "wrong if lines were filtered out"),
        (LOGS["yacht devices"].replace("00:00:00", "00:01:01"), "times jump at line 2"),
        (LOGS["slcan"], "starts again each minute"),
        (LOGS["carbus"].replace("@ 250 @", "@ 60250 @"), "says 60.25 s, and its frames last 0.25 s"),
        (LOGS["serial"], "taken as 11 bits"),
        (LOGS["candump -l"].replace("5.25", "5.00"), "has the same time"),
    ],
)
def test_replay_shows_the_warnings_of_its_log(cli, write, text, warning):
    write("a.txt", text)
    assert warning in cli("simulate", write("s.yaml", "steps: [replay: a.txt]")).output


def test_a_log_without_times_serves_a_draft_but_not_a_replay(cli, write):
    log = write("a.txt", "  can0  351   [1]  37\n" * 3)
    dbc = write("a.dbc", DBC_HEAD + 'BO_ 849 Pack: 1 BMS\n SG_ SOC : 0|8@1+ (1,0) [0|100] "%" OTHER\n')
    draft = cli("profile", "new", dbc, "--log", log)
    assert draft.exit_code == 0 and "have no times" in draft.stderr
    replay = cli("simulate", write("s.yaml", "steps: [replay: a.txt]"))
    assert replay.exit_code == 2 and "have no times; record it with" in replay.stderr
