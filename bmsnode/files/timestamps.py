"""This module converts a column of dates, or of epoch times, to the seconds since its first row.

A date such as 03/04/2024 does not show which number is the day. So the column is read in every order of day, month
and year that fits all of its rows. It is accepted only if these readings give the same durations.
"""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise

from bmsnode.errors import InputError

# This function returns an error about a row. It takes the row's index, and what is wrong with the row's timestamp.
RowError = Callable[[int, str], InputError]

_DATE = r"(?P<date>(\d{1,4}|[a-z]{3,9})([-/.])(\d\d?|[a-z]{3,9})\3\d{1,4}|(\d\d? [a-z]{3,9}|[a-z]{3,9} \d\d?),? \d{4})"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d)(?P<fraction>[.,]\d{1,12})?)? ?(?P<half>[ap]m)?"
_ZONE = r"(?P<zone>z|utc|gmt|(?P<sign>[-+])(?P<zone_hours>[01]\d)(:?(?P<zone_minutes>[0-5]\d))?)"
_STARTS_WITH_DATE = re.compile(_DATE, re.ASCII | re.IGNORECASE)
_DATE_AND_TIME = re.compile(rf"{_DATE}(t|_|,?\s+){_CLOCK}\s*{_ZONE}?", re.ASCII | re.IGNORECASE)
_MONTHS = "january february march april may june july august september october november december"
# Each order of year, month and day has the format by which a heading can name it.
_ORDERS = {"ymd": r"yy\Wm+\Wd", "dmy": r"d\Wm+\Wyy", "mdy": r"m\Wd+\Wyy"}
# Daylight saving time starts on a Sunday night in one of these months, and the clock jumps to one of these hours.
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10)
_CLOCK_CHANGE_HOURS = (2, 3, 4)
_HOUR = timedelta(hours=1)

_EPOCH_TIME = re.compile(r"\d{1,19}([.,]\d{1,12})?", re.ASCII)
# These are the years 2001 to 2033. A wider range would take a number such as 2024030410 for an epoch time.
_EARLIEST_EPOCH_S = 1_000_000_000
_LATEST_EPOCH_S = 2_000_000_000
_EPOCH_COUNTS_PER_S = (1, 10**3, 10**6, 10**9)


def is_date(cell: str) -> bool:
    """Return whether a cell starts with a date."""
    return _STARTS_WITH_DATE.match(cell) is not None


def is_day(cell: str) -> bool:
    """Return whether a cell holds a date without a time of day."""
    return _STARTS_WITH_DATE.fullmatch(cell) is not None


def is_too_large_for_seconds(cell: str) -> bool:
    """Return whether a cell holds a number that is as large as an epoch time in milliseconds."""
    try:
        return float(cell.replace(",", ".")) >= 1000 * _EARLIEST_EPOCH_S
    except ValueError:
        return False


def seconds_since_first(cells: Sequence[str], heading: str, error: RowError) -> list[float]:
    """Return the time of each date or epoch time since the first. Raise InputError if a duration is not certain."""
    if is_date(cells[0]):
        times_s = _read_dates(cells, heading, error)
    else:
        times_s = _read_epoch_times(cells, error)

    repeated_rows = [row for row in range(1, len(cells)) if times_s[row] == times_s[row - 1]]
    # A cycler logs two rows at once where a step ends. More repeats mean that the timestamps are too coarse.
    if 2 * len(repeated_rows) >= len(cells):
        raise error(repeated_rows[0], "repeats, as most rows do; save the time with more digits")
    return times_s


def _read_epoch_times(cells: Sequence[str], error: RowError) -> list[float]:
    """Read the numbers in the one unit, from seconds to nanoseconds, that puts the first of them in our time."""
    counts = []
    for row, cell in enumerate(cells):
        if not _EPOCH_TIME.fullmatch(cell):
            raise error(row, "is not a date or an epoch time; write it as 2024-03-04 10:00:00 or 1709546400")
        counts.append(Decimal(cell.replace(",", ".")))  # A float has too few digits for nanoseconds.

    unclear = "has no clear unit; add one to the heading, as in `timestamp (ms)`"
    for counts_per_s in _EPOCH_COUNTS_PER_S:
        fits = [_EARLIEST_EPOCH_S <= count / counts_per_s < _LATEST_EPOCH_S for count in counts]
        if all(fits):
            return [float((count - counts[0]) / counts_per_s) for count in counts]
        if fits[0]:
            raise error(fits.index(False), unclear)
    raise error(0, unclear)


def _read_dates(cells: Sequence[str], heading: str, error: RowError) -> list[float]:
    """Read the dates in each order that the heading allows, and return the durations on which the orders agree."""
    named_orders = [order for order, pattern in _ORDERS.items() if re.search(pattern, heading.lower())]
    attempts = [_dates_in_order(cells, order) for order in named_orders or _ORDERS]
    readings = [dates for dates in attempts if len(dates) == len(cells)]
    if not readings:
        first_bad_row = max(map(len, attempts))
        raise error(first_bad_row, "is not a date and time that fits the column; write all as 2024-03-04 10:00:00")

    dates, *other_readings = readings
    for other_dates in other_readings:
        for row, (date, other_date) in enumerate(zip(dates, other_dates, strict=True)):
            if date - dates[0] != other_date - other_dates[0]:
                remedy = "end the heading with (dd/mm/yyyy) or (mm/dd/yyyy), or write all as 2024-03-04 10:00:00"
                raise error(row, f"has a day and a month that could be either way round; {remedy}")

    is_local_time = not _split(cells[0])["zone"] and not re.search("utc|gmt", heading.lower())
    for row, (before, date) in enumerate(pairwise(dates), 1):
        if date == before and not _split(cells[row])["second"]:
            raise error(row, "repeats; save the time with its seconds")
        if is_local_time and _could_be_clock_change(before, date):
            remedy = "add the offsets, such as +02:00, or end the heading with (UTC) if the clock did not change"
            raise error(row, f"could be the start of daylight saving time; {remedy}")
    return [(date - dates[0]).total_seconds() for date in dates]


def _dates_in_order(cells: Sequence[str], order: str) -> list[datetime]:
    """Return the dates up to the first cell that does not fit the order, or that has a zone unlike the first cell."""
    dates = []
    try:
        has_zone = bool(_split(cells[0])["zone"])
        for cell in cells:
            parts = _split(cell)
            if bool(parts["zone"]) != has_zone:
                break
            dates.append(_midnight(parts["date"], order) + _time_of_day(parts) - _zone_offset(parts))
    except (ValueError, OverflowError):
        pass  # The caller sees from the length where the order stopped fitting.
    return dates


def _split(cell: str) -> re.Match[str]:
    """Return the named parts of a date and time, or raise ValueError."""
    parts = _DATE_AND_TIME.fullmatch(cell.lower())
    if not parts:
        raise ValueError(cell)
    return parts


def _midnight(date: str, order: str) -> datetime:
    """Return the start of a day, or raise ValueError if the date cannot be in this order."""
    fields = dict(zip(order, re.findall(r"\w+", date), strict=True))
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        raise ValueError(date)
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 2000
    for number, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(fields["m"]):
            return datetime(year, number, int(fields["d"]))
    return datetime(year, int(fields["m"]), int(fields["d"]))


def _time_of_day(parts: re.Match[str]) -> timedelta:
    """Return the time since midnight, or raise ValueError if no clock shows this time."""
    hour = int(parts["hour"])
    minute = int(parts["minute"])
    second = int(parts["second"] or 0)
    if hour > 23 or minute > 59 or second > 59 or (parts["half"] and hour > 12):
        raise ValueError(parts.string)
    if parts["half"]:
        hour %= 12
    if parts["half"] == "pm":
        hour += 12
    fraction_s = float((parts["fraction"] or "0").replace(",", "."))
    return timedelta(hours=hour, minutes=minute, seconds=second + fraction_s)


def _zone_offset(parts: re.Match[str]) -> timedelta:
    offset = timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
    if parts["sign"] == "-":
        return -offset
    return offset


def _could_be_clock_change(before: datetime, after: datetime) -> bool:
    """Return whether the step between two local times could include the hour that a clock skips in spring."""
    is_right_night = after.weekday() == calendar.SUNDAY and after.month in _CLOCK_CHANGE_MONTHS
    return is_right_night and after.hour in _CLOCK_CHANGE_HOURS and _HOUR < after - before <= 2 * _HOUR
