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
    "novonix": "[Summary]\nCell: 4\n[Data]\n"
    "Step Time (h),Run Time (h),Current (A),Potential (V),Temperature (°C),Circuit Temperature (°C)\n"
    "1,0,0,3.3,24,40\n0,1,-2,3.25,26,40",
    "pec": "Request Year:,2024\nStart Time:,8:00\n"
    "Total Time (Seconds),Step Time (Seconds),Voltage (mV),Current (mA),Cell surface temperature (°F)\n"
    "0,3,3300,0,75.2\n3600,1,3250,-2000,78.8",
}
EXPECTED_COLUMNS = {"time_s": [0, 3600], "current_a": [0, -2], "voltage_v": [3.3, 3.25], "temperature_c": [24, 26]}


def assert_has_expected_columns(path):
    table = Table(path, [["current_a"], ["voltage_v"]], ["temperature_c"])
    assert {name: pytest.approx(list(column)) for name, column in table.columns.items()} == EXPECTED_COLUMNS
    return table


@pytest.mark.parametrize("maker", CYCLERS)
def test_each_cyclers_export_is_read_with_no_flags(write, maker):
    assert_has_expected_columns(write("a.txt", CYCLERS[maker].encode("cp1252" if maker == "basytec" else "utf-8")))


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
