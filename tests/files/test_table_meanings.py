import pytest

from bmsnode import InputError
from bmsnode.files.table import Table
from bmsnode.tools.fit.logs import ColumnOptions, read_log


def table(write, header, *rows, **options):
    return Table(write("a.csv", "\n".join([header, *rows])), [["current_a"]], **options)


def times_s(write, header, *rows, **options):
    times = table(write, f"{header},Current", *(f"{row},-1" for row in rows), **options).columns["time_s"]
    return pytest.approx([time_s - times[0] for time_s in times])


@pytest.mark.parametrize("step", [1, 60, 60_000, 1 / 60])
def test_a_time_without_a_unit_keeps_pace_with_the_dates_beside_it(write, step):
    # The test pauses for five hours before the last row.
    dates = ["5/11/2021 11:58:24 PM", "5/11/2021 11:59:24 PM", "5/12/2021 12:00:24 AM", "5/12/2021 5:01:24 AM"]
    rows = [f"{index * step},{date}" for index, date in enumerate(dates)]
    assert times_s(write, "TestTime,DPT Time", *rows) == [0, 60, 120, 180]


def test_the_unit_that_the_dates_show_is_told_and_never_overrules_a_given_unit(write):
    rows = ["0,2024-03-04 10:00:00", "1,2024-03-04 10:01:00"]
    described = table(write, "TestTime,DPT Time,Current", *(f"{row},-1" for row in rows)).describe()
    assert "time from 'TestTime' in min" in described
    assert times_s(write, "TestTime (s),DPT Time", *rows) == [0, 1]
    assert times_s(write, "TestTime,DPT Time", *rows, units={"time_s": "s"}) == [0, 1]
    assert times_s(write, "TestTime,DPT Time", "0,2024-03-04 10:00", "1,2024-03-04 10:01") == [0, 1]


def cycler_rows(unit_s, count_ah):
    """Return ten minutes of a discharge at 3 A. The count of the charge is coarse, and starts again halfway."""
    return [f"{time_s / unit_s},-3,{round(time_s % 300 * 3 / 3600, 2) / count_ah}" for time_s in range(0, 600, 2)]


@pytest.mark.parametrize(("heading", "count_ah"), [("Cap. [Ah]", 1), ("Amp-hr", 1), ("Discharge_Capacity(mAh)", 1e-3)])
@pytest.mark.parametrize(("unit", "unit_s"), [("min", 60), ("h", 3600), ("ms", 1e-3)])
def test_a_time_without_a_unit_is_refused_if_the_charge_contradicts_seconds(write, heading, count_ah, unit, unit_s):
    rows = cycler_rows(unit_s, count_ah)
    with pytest.raises(InputError, match=rf"row 2: TestTime has no unit.* as in `TestTime \({unit}\)`"):
        table(write, f"TestTime,Amps,{heading}", *rows)
    assert table(write, f"TestTime ({unit}),Amps,{heading}", *rows).columns["time_s"][-1] == pytest.approx(598)
    assert table(write, f"TestTime,Amps,{heading}", *cycler_rows(1, count_ah)).columns["time_s"][-1] == 598


@pytest.mark.parametrize(
    ("header", "rows", "description"),
    [
        ("TestTime,Amps", ["0,1", "60,1"], "'TestTime' in s (assumed, because the heading has no unit),"),
        ("TestTime,Amps,Capacity", ["0,1,", "60,1,n/a"], "'TestTime' in s (assumed,"),
        ("TestTime,Amps", ["0:00:00,1", "0:01:00,1"], "'TestTime' in s,"),
        ("TestTime,Amps,DPT Time", ["0,1,2024-03-04 10:00:00", "60,1,2024-03-04 10:01:00"], "'TestTime' in s,"),
    ],
)
def test_the_user_is_told_if_nothing_shows_that_the_times_are_seconds(write, header, rows, description):
    assert description in table(write, header, *rows).describe()


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Test,Time", "12,0", "12,2"),
        ("Test,t (s)", "12,0", "13,2"),
        ("Test,Timestamp", "12,1709546400", "12,1709546402"),
        ("Test,Cell", "0,1", "2,1"),
        ("Test (s),Time", "0,5", "2,1"),
        ("Time", "1709546400", "1709546402"),
        ("Time", "1709546400000", "1709546402000"),
        ("Time", "1709546400000000", "1709546402000000"),
    ],
)
def test_a_test_number_or_an_epoch_time_is_not_taken_for_seconds(write, header, first, second):
    assert times_s(write, header, first, second) == [0, 2]


@pytest.mark.parametrize(
    ("header", "rows", "expected_s"),
    [
        ("Date,Time", ["2024-03-04,23:59:59", "2024-03-05,00:00:01"], [0, 2]),
        ("Time,Date", ["11:59:59 PM,3/14/2024", "12:00:01 AM,3/15/2024"], [0, 2]),
        ("Date (dd/mm/yyyy),Time (hh:mm:ss)", ["03/04/2024,23:59:59", "04/04/2024,00:00:01"], [0, 2]),
        ("Date,Time", ["2024-03-04,10:00:00", "2024-03-04,10:00:02", "2024-03-05,11:00:00"], [0, 2, 90000]),
        ("Date,Time", ["2024-03-04,00:00:00", "2024-03-05,00:00:00"], [0, 86400]),
        # In these tables, the time counts from the start of the test.
        ("Date,Time", ["2024-03-04,0:00:00", "2024-03-05,1:00:00"], [0, 3600]),
        ("Date,Time", ["2024-03-04,5:00:00", "2024-03-04,5:00:02", "2024-03-05,5:00:04"], [0, 2, 4]),
        ("Date,Test Time", ["2024-03-04,5:00:00", "2024-03-05,9:00:00"], [0, 14400]),
        ("Date,Time", ["2024-03-04,23:00:00", "2024-03-05,25:00:00"], [0, 7200]),
    ],
)
def test_a_time_of_day_gets_its_day_from_the_date_column(write, header, rows, expected_s):
    assert times_s(write, header, *rows) == expected_s


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("Test,Cell", ["12,1", "12,1"], "row 2: Test is the number of the test"),
        ("Time", ["1.70955E+12", "1.70956E+12"], "row 2: .*not a date or an epoch time"),
        ("Date,Time", ["03/04/2024,23:59:59", "04/04/2024,00:00:01"], "row 3: Date . Time .*either way round"),
    ],
)
def test_a_time_that_stays_unclear_is_refused(write, header, rows, message):
    with pytest.raises(InputError, match=message):
        times_s(write, header, *rows)


@pytest.mark.parametrize(
    ("heading", "rows", "expected_a"),
    [
        ("Current / A", ["2,discharge", "0,rest", "-3,charge"], [-2, 0, 3]),
        ("Current / A", ["2,CC DChg", "-3,CCCV Chg"], [-2, 3]),
        ("Current / A", ["0,rest", "-3,charge"], [0, 3]),
        ("Current / A", ["2,D", "-0.001,R", "3,C"], [-2, -0.001, 3]),
        ("Current / A", ["-2,discharge", "0.01,discharge", "3,charge"], [-2, 0.01, 3]),
        ("Current / A", ["2,Discharge disabled", "-3,Not charging"], [2, -3]),
        ("current_a", ["2,DISCHARGE", "-3,CHARGE"], [2, -3]),
    ],
)
def test_the_type_of_the_step_decides_which_sign_is_a_discharge(write, heading, rows, expected_a):
    read = table(write, f"time_s,{heading},Step Type / 1", *(f"{time_s},{row}" for time_s, row in enumerate(rows)))
    assert list(read.columns["current_a"]) == expected_a


def test_maccors_column_md_gives_the_sign(write):
    assert list(table(write, "TestTime,Current [A],Md", "0,2,D", "1,3,C").columns["current_a"]) == [-2, 3]


@pytest.mark.parametrize("positive", ["charge", "discharge"])
def test_fit_does_not_reverse_a_sign_that_the_steps_have_settled(write, positive):
    rows = [f"{time_s},3.3,{['2,discharge', '-3,charge'][time_s % 2]}\n" for time_s in range(40)]
    path = write("a.csv", "time_s,voltage_v,Current,Step Type\n" + "".join(rows))
    assert list(read_log(path, ColumnOptions(positive=positive), print).current_a[:2]) == [-2, 3]


def test_a_header_is_found_below_a_long_schedule(write):
    schedule = [f"[Step {number}]" for number in range(1000)]
    assert list(table(write, *schedule, "Run Time (h),Current (A)", "0,-1", "1,-2").columns["time_s"]) == [0, 3600]


def test_a_magnitude_is_the_current_only_if_the_table_has_no_other(write):
    assert list(table(write, "time/s,|I|/A,I/mA", "0,,-500", "1,,250").columns["current_a"]) == [-0.5, 0.25]
    assert list(table(write, "time/s,|I|/A,State", "0,1,D", "1,2,C").columns["current_a"]) == [-1, 2]


def test_columns_may_be_named_by_their_units(write):
    assert list(table(write, "Seconds,Volts,Amps", "0,4.1,0", "2.5,4.0,-1").columns["time_s"]) == [0, 2.5]
