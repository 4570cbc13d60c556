import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsnode import InputError
from bmsnode.files.table import Table
from tests.properties import seeded

CLEAN = "time_s,current_a\n0,-1.5\n2.5,20\n"


def read(write, saved):
    return {name: list(c) for name, c in Table(write("a.csv", saved), "time_s", ["current_a"]).columns.items()}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        "time_s;current_a\r\n0;-1,5\r\n2,5;20\r\n",
        "sep=;\ntime_s;current_a\n0,000;-1,500\n2,500;20,000\n",
        "time_s;current_a\n0.000;-1.500\n2.500;20.000\n",
        CLEAN.replace(",", "\t"),
        CLEAN.upper(),
        'Note,"Current (A)", Time [s]\n"a, b",−1.5, 0\n,2e1,2.5',
        "Drive cycle, day 2\n\n" + CLEAN.replace("\n", "\n,\n\n"),
        'time_s,current_a\n0,"-1,5"\n"2,5",20\n',
    ],
)
def test_reads_the_same_however_it_was_saved(write, saved):
    assert read(write, saved) == {"time_s": [0, 2.5], "current_a": [-1.5, 20]}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (CLEAN + "1,0\n", "row 4: time_s runs backwards"),
        (CLEAN + "\n3,\n", "row 5: a gap in the column current_a"),
        (CLEAN + "3\n", "row 4: a gap"),
        (CLEAN + "3,nan\n", "row 4: current_a is 'nan'"),
        (CLEAN + "3,1,5\n", "row 4: more values than columns"),
        (CLEAN + "#DIV/0!,3\n", "row 4: time_s is '#DIV/0!'"),
        ('time_s,current_a\n0,1\n"1,200",3\n', "row 3: .*ambiguous"),
        ("time_s;current_a\n0;1,5\n1.200;3\n", "row 3: .*ambiguous"),
        ("t,i\n0,1\n", "no header with a column time_s"),
        ("time_s,current_a,Current_A\n0,1,2\n", "two columns"),
        ("time_s,current_a\n", "no rows"),
    ],
)
def test_a_mistake_gets_its_row(write, text, said):
    with pytest.raises(InputError, match=said):
        read(write, text)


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
