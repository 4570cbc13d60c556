import math
from datetime import timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsnode import InputError
from bmsnode.files.table import Table
from tests.properties import seeded

CLEAN = "time_s,current_a\n0,-1.5\n2.5,20\n"


def read(write, saved):
    return {name: list(c) for name, c in Table(write("a.csv", saved), [["current_a"]]).columns.items()}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        "time_s;current_a\r\n0;-1,5\r\n2,5;20\r\n",
        "sep=;\ntime_s;current_a\n0,000;-1,500\n2,500;20,000\n",
        "time_s;current_a\n0.000;-1.500\n2.500;20.000\n",
        CLEAN.replace(",", "\t"),
        CLEAN.upper(),
        "Step Time,Prog Time,Current\n[ss.xxx],[ss.xxx],[A]\n9.000,0.000,-1.5\n0.000,2.500,20\n",
        "Timestamp,Time,Load current,Current\n1709546400,0,1,-1.5\n1709546409,2.5,1,20\n",
        "Test,Timestamp,Batt current\n12,1709546400,-1.5\n12,1709546402.5,20\n",
        "time_s,time_ns,Batt current\n0,7,-1.5\n2.5,8,20\n",
        "time_s,Load current,State\n0,1.5,D\n2.5,20,C\n",
        "time_s,current_a\ns,A\n0,-1.5\n2.5,20\n",
        "Time,Current,Step\n[ms],[-],[-]\n0,-1.5,1\n2500,20,1\n",
        'Note,"Current (A)", Time [s]\n"a, b",−1.5, 0\n,2e1,2.5',
        "Drive cycle, day 2\n\n" + CLEAN.replace("\n", "\n,\n\n"),
        'time_s,current_a\n0,"-1,5"\n"2,5",20\n',
    ],
)
def test_reads_the_same_however_it_was_saved(write, saved):
    assert read(write, saved) == {"time_s": [0, 2.5], "current_a": [-1.5, 20]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "1,0\n", "row 4: time_s runs backwards"),
        (CLEAN + "\n3,\n", "row 5: a gap in the column current_a"),
        (CLEAN + "3\n", "row 4: a gap"),
        (CLEAN + "3,nan\n", "row 4: current_a is 'nan'"),
        (CLEAN + "3,1,5\n", "row 4: more values than columns"),
        (CLEAN + "#DIV/0!,3\n", "row 4: time_s is '#DIV/0!'"),
        ('time_s,current_a\n0,1\n"1,200",3\n', "row 3: .*ambiguous"),
        ("time_s;current_a\n0;1,5\n1.200;3\n", "row 3: .*ambiguous"),
        ("Time (s),Current (furlongs)\n0,1\n", "in a unit that is not known"),
        ("time_s,current_a\nms,mA\n0,1\n", "row 2: time_s is 'ms'"),
        ("t,i\n0,1\n", "no header with a column time_s"),
        ("time_s,current_a,Current_A\n0,1,2\n", "two columns"),
        ("time_s,current_a\n", "no rows"),
        ("time_s,Load current (A)\n0,0\n1,20\n", "row 3: a positive Load current .* a charge or a discharge"),
        ("Total Time (Hours in hh:mm:ss.xxx),current_a\n0.5,1\n", "row 2: .*write it as 1:02:03.5"),
    ],
)
def test_a_mistake_gets_its_row(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write, text)


CYCLERS = {  # each holds 0 A at 3.3 V, then -2 A at 3.25 V an hour later, at 24 and 26 °C
    "arbin": "Date_Time,Step_Time(s),Test_Time(s),Current(A),Voltage(V),dV/dt(V/s),Aux_Temperature_1(C),"
    "Aux_Temperature_2(C)\n"
    "1/2/2024 8:00,9,0,0,3.3,0,24,20\n1/2/2024 9:00,1,3600,-2,3.25,0,26,20",
    "basytec": "~Result file\n~Start of Test: 1.2.2024\n~Time[s]\tt-Step[s]\tU[V]\tI[A]\tT1[°C]\n0\t5\t3,3\t0\t24\n"
    "3600\t1\t3,25\t-2\t26",
    "biologic": "Nb header lines : 5\nPotential control\nrec_type\tTime\tI\tEcell\nrec_value\t10\t1\t2\n"
    "mode\ttime/s\tcontrol/V/mA\tEcell/V\tI/mA\tTemperature/°C\t\n3\t0.0E+000\t0\t3.3\t0\t24\n"
    "1\t3.6E+003\t-2000\t3.25\t-2.0E+003\t26",
    "bdf": "test_time_second,current_ampere,voltage_volt,ambient_temperature_celsius,surface_temperature_celsius\n"
    "0,0,3.3,20,24\n3600,-2,3.25,20,26",
    "digatron": "Program,Check\n\nTime Stamp,Step Time,Prog Time,Voltage,Current,Temperature\n,,,[V],[A],[C]\n"
    "x,0:00:01.0,00:00:00.000,3.3,0,24\nx,0:00:01.0,01:00:00.000,3.25,-2,26",
    "maccor": "Today's Date\t1/2/2024\nRec#\tTestTime\tStepTime\tAmp-hr\tAmps\tVolts\tState\tTemp 1\n"
    "1\t  0d 00:00:0.00\t0\t0\t0\t3.3\tR\t24\n2\t  0d 01:00:0.00\t0\t2\t2\t3.25\tD\t26",
    "neware": "Step Type,Time,Cumulative Time,Current(A),Voltage(V),T1(℃)\nRest,0:00:09,0:00:00,0,3.3,24\n"
    "CC DChg,0:00:00,1:00:00,-2,3.25,26",
    "maccor in mA": "Rec#\tTestTime\tmAmp-hr\tmAmps\tmVolts\tState\tTemp 1\n1\t  0d 00:00:00.00\t0\t0\t3300\tR\t24\n"
    "2\t  0d 01:00:00.00\t2000\t2000\t3250\tD\t26",
    "biologic with dates": "Ns\ttime/s\tEcell/V\tI/mA\tstep time/s\tTemperature/°C\t\n"
    "0\t05/06/2023 09:10:11.500\t3.3\t0\t0\t24\n1\t05/06/2023 10:10:11.500\t3.25\t-2.0E+003\t0\t26",
    "neware with summaries": "Cycle Index,Chg. Cap.(Ah),Chg. Time\n,Step Index,Step Type,Step Time\n"
    ",,DataPoint,Time,Total Time,Current(A),Voltage(V),T1(℃)\n1,0.5,00:10:00,1,Rest,01:00:00,7,7,7,7\n"
    ",,1,00:00:00,00:00:00,0,3.3,24\n,2,CC DChg,00:30:00,9,9,9,9\n,,2,00:00:00,01:00:00,-2,3.25,26",
    "pec in hours": "Test:,7\nTest,Cell,Total Time (Hours in hh:mm:ss.xxx),Real Time,Voltage (V),Current (A),"
    "Temp (°C),\n7,1,00:00:00.000,01/02/2024 08:00:00,3.3,0,24,\n7,1,01:00:00.000,01/02/2024 09:00:00,3.25,-2,26,",
    "novonix": "[Summary]\nCell: 4\n[Data]\n"
    "Step Time (h),Run Time (h),Current (A),Potential (V),Temperature (°C),Circuit Temperature (°C)\n"
    "1,0,0,3.3,24,40\n0,1,-2,3.25,26,40",
    "pec": "Request Year:,2024\nStart Time:,8:00\n"
    "Test,Total Time (Seconds),Step Time (Seconds),Voltage (mV),Current (mA),Cell surface temperature (°F)\n"
    "7,0,3,3300,0,75.2\n7,3600,1,3250,-2000,78.8",
}
EXPECTED_COLUMNS = {"time_s": [0, 3600], "current_a": [0, -2], "voltage_v": [3.3, 3.25], "temperature_c": [24, 26]}


def assert_has_expected_columns(path):
    table = Table(path, [["current_a"], ["voltage_v"]], ["temperature_c"])
    assert {name: pytest.approx(list(column)) for name, column in table.columns.items()} == EXPECTED_COLUMNS
    return table


@pytest.mark.parametrize("maker", CYCLERS)
def test_each_cyclers_export_is_read_with_no_flags(write, maker):
    assert_has_expected_columns(write("a.txt", CYCLERS[maker].encode("cp1252" if maker == "basytec" else "utf-8")))


def test_a_load_current_is_read_only_if_the_table_has_no_current_or_power(write):
    needed = [["current_a", "power_w"]]
    alone = Table(write("a.csv", "time_s,Load current (A)\n0,-20\n"), needed)
    assert list(alone.columns["current_a"]) == [-20]
    beside_power = Table(write("b.csv", "time_s,Load current (A),Power (W)\n0,-20,-900\n"), needed)
    assert list(beside_power.columns) == ["time_s", "power_w"]


def test_a_workbook_is_read_from_its_later_sheets_and_says_what_it_took(tmp_path, write):
    book = openpyxl.Workbook()
    book.active.append(["Channel", "Start time"])
    for row in ([timedelta(0), 0, 3.3, 24], [timedelta(hours=1), -2000, 3.25, 26]):
        sheet = book.create_sheet()
        sheet.append(["Test_Time", "Current(mA)", "Voltage", "Aux_Temperature_1(C)"])
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert (
        "current from 'Current(mA)', voltage from 'Voltage' in V"
        in assert_has_expected_columns(tmp_path / "a.xlsx").describe()
    )
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        assert_has_expected_columns(write("b.xlsx", CLEAN))


@seeded(400)
@given(
    st.sampled_from([b"", b"time_s,current_a\n", b"time_s;current_a\n"]),
    st.text('01.,;"\n\t e-\0', max_size=30) | st.binary(),
)
def test_any_bytes_give_finite_numbers_or_a_refusal(write, head, rest):
    try:
        columns = read(write, head + (rest if isinstance(rest, bytes) else rest.encode()))
    except InputError as error:
        assert "a.csv" in str(error)
    else:
        assert all(math.isfinite(value) for column in columns.values() for value in column)


def test_an_error_about_a_row_names_the_sheet_that_holds_the_row(tmp_path):
    book = openpyxl.Workbook()
    for time_s, name in enumerate(("first", "second")):
        sheet = book.create_sheet(name)
        sheet.append(["time_s", "current_a"])
        sheet.append([time_s, 1])
    book.save(tmp_path / "a.xlsx")
    table = Table(tmp_path / "a.xlsx", [["current_a"]])
    assert str(table.error(0, "too high")).endswith("a.xlsx: sheet first, row 2: too high")
    assert str(table.error(-1, "too high")).endswith("a.xlsx: sheet second, row 2: too high")
