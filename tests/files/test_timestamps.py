from datetime import datetime

import openpyxl
import pytest

from bmsnode import InputError
from bmsnode.files.table import Table


def times_s(write, heading, *cells):
    text = f"{heading};Current (A)\n" + "".join(f"{cell};-20\n" for cell in cells)
    return list(Table(write("a.csv", text), [["current_a"]]).columns["time_s"])


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("Timestamp", "2024-03-04T10:00:00Z", "2024-03-04T10:00:02Z"),
        ("Time", "2024-03-04 23:59:59.5", "2024-03-05 00:00:01.5"),
        ("Time (UTC)", "2024/03/04 10:00", "2024/03/04 10:00:02"),
        ("Date/Time", "2024-03-31T01:59:59+01:00", "2024-03-31T03:00:01+0200"),
        ("datetime", "2024-03-04 10:00:00-03:30", "2024-03-04 13:30:02 UTC"),
        ("Date", "04.03.2024 10:00:00,25", "04.03.2024 10:00:02,25"),
        ("time/s", "11/20/2024 23:59:59.707", "11/21/2024 00:00:01.707"),
        ("Date_Time", "12/3/2024 11:59:59 PM", "13/3/2024 12:00:01 AM"),
        ("DPT Time", "23-Nov-23 11:59:59 AM", "23-Nov-23 12:00:01 PM"),
        ("Date and Time", "Feb 29, 2024 23:59:59", "March 1, 2024 00:00:01"),
        ("Timestamp (dd/mm/yyyy)", "03/04/2024 23:59:59", "04/04/2024 00:00:01"),
        ("Time (mm/dd/yyyy hh:mm:ss)", "03/04/24 23:59:59", "03/05/24 00:00:01"),
        ("timestamp", "1709546400", "1709546402"),
        ("Unix time", "1709546400,25", "1709546402,25"),
        ("epoch", "1709546400000", "1709546402000"),
        ("Time (epoch)", "1709546400000000", "1709546402000000"),
        ("timestamp", "1709546400000000001", "1709546402000000001"),
        ("Timestamp (ms)", "0", "2000"),
        ("timestamp_us", "0", "2000000"),
    ],
)
def test_timestamps_count_from_the_first_row(write, heading, first, second):
    assert times_s(write, heading, first, second) == [0, 2]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2024 23:59:59", "04/04/2024 00:00:01"], "row 3: .*either way round.*dd/mm/yyyy"),
        (["24-03-04 23:59:59", "24-03-05 00:00:01"], "row 3: .*either way round"),
        (["13/04/2024 10:00:00", "04/14/2024 10:00:00"], "row 3: .*not a date and time that fits"),
        (["2024-03-04 10:00:00Z", "2024-03-04 10:00:02"], "row 3: .*not a date and time that fits"),
        (["2024-03-04 10:00:00", "2024-03-04 10:61:00"], "row 3: .*not a date and time that fits"),
        (["2024-03-04 10:00:00", "5"], "row 3: .*not a date and time that fits"),
        (["2024-03-04", "2024-03-05"], "row 2: .*not a date and time that fits"),
        (["2024-10-27 02:59:59", "2024-10-27 02:00:00"], "row 3: Timestamp runs backwards"),
        (["2024-03-31 01:59:59", "2024-03-31 03:00:00"], "row 3: .*daylight saving time"),
        (["3/4/2024 10:00", "3/4/2024 10:00", "3/4/2024 10:01"], "row 3: .*with its seconds"),
        (["1709546400"] * 3 + ["1709546401"], "row 3: .*with more digits"),
        (["0", "2000"], "row 2: .*no clear unit"),
        (["45355.5", "45355.6"], "row 2: .*no clear unit"),
        (["20240304100000", "20240304100002"], "row 2: .*no clear unit"),
        (["1709546400", "1709546402000"], "row 3: .*no clear unit"),
        (["1.70955E+12", "1.70956E+12"], "row 2: .*not a date or an epoch time"),
    ],
)
def test_an_uncertain_duration_is_refused_with_its_row(write, cells, message):
    with pytest.raises(InputError, match=message):
        times_s(write, "Timestamp", *cells)


def test_a_heading_with_utc_rules_out_daylight_saving_time(write):
    assert times_s(write, "Timestamp (UTC)", "2024-03-31 01:59:59", "2024-03-31 03:00:00") == [0, 3601]


def test_the_dates_of_a_workbook_run_on_through_its_sheets(tmp_path):
    book = openpyxl.Workbook()
    for day in (3, 4):
        sheet = book.create_sheet()
        sheet.append(["Date", "current_a"])
        sheet.append([datetime(2024, 4, day), -20])
    book.save(tmp_path / "a.xlsx")
    table = Table(tmp_path / "a.xlsx", [["current_a"]])
    assert list(table.columns["time_s"]) == [0, 86400]
    assert table.describe() == "time from the timestamps in 'Date', current_a"
