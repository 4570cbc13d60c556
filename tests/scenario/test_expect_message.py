"""The step `expect_message` tests the length and the mean period of a DUT's message."""

import threading
import time
from itertools import cycle

import can
import pytest

from bmsnode import ExpectationError, InputError, Simulation
from tests.support import message

FRAME = "1812F456#F70E760E0000FD"
STEP = (
    "{expect_message: {name: CCS, min_bytes: 7, max_bytes: 3 + 4, min_period_ms: 40, max_period_ms: 60}, "
    "within_s: 1, for_s: 3}"
)


@pytest.fixture
def play(write):
    def play(gaps_s, frames, step=STEP):
        def send():
            bus = can.Bus()
            time.sleep(0.33)
            for gap_s, frame in zip(gaps_s, cycle(frames), strict=False):
                bus.send(message(frame))
                time.sleep(gap_s)

        sim = Simulation({"protocol": "gbt27930", "pack": {"cells": 4}})
        with sim.virtual_time():
            threading.Thread(target=send).start()
            sim.play(write("s.yaml", f"steps: [{step}]"))
        return sim

    return play


@pytest.mark.parametrize("gaps_s", [[0.04], [0.05], [0.06], [0, 0, 0, 0.2], [0.05] * 30 + [0.4]])
def test_a_mean_period_within_the_bounds_passes_whatever_the_single_gaps_are(play, gaps_s):
    assert play(cycle(gaps_s), [FRAME]).time_s == pytest.approx(3.33, abs=0.001)


def test_a_frame_counts_at_any_priority_that_the_profile_accepts(play):
    assert play(cycle([0.05]), [FRAME, "1C" + FRAME[2:]]).time_s == pytest.approx(3.33, abs=0.001)


@pytest.mark.parametrize(
    ("gaps_s", "frames", "words"),
    [
        ([0.035] * 99, [FRAME], "85 more came, which is a mean period of about 35 ms"),
        ([0.065] * 99, [FRAME], "46 more came, which is a mean period of about 65 ms"),
        ([0.05] * 20, [FRAME], "19 more came"),
        ([0.05], [FRAME], "0 more came\n"),
        ([0.05] * 99, [FRAME] * 9 + [FRAME[:-2]], "1812F456#F70E760E0000 had 6 bytes"),
        ([0.05] * 99, [FRAME + "FF"], "had 8 bytes"),
        ([0.05] * 99, ["1826F456#010100"], "no frame of it came within 1 s"),
    ],
)
def test_a_failure_says_what_was_measured(play, gaps_s, frames, words):
    with pytest.raises(ExpectationError, match=words):
        play(gaps_s, frames)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("{expect_message: {name: CSS}, within_s: 1}", "did you mean 'C"),
        ("{expect_message: {name: BCS}, within_s: 1}", "takes several frames"),
        ("{expect_message: {name: CCS}}", "within_s"),
        ("{expect_message: {name: CCS, max_period_ms: 60}, within_s: 1}", "for_s"),
        ("{expect_message: {name: CCS, max_byte: 8}, within_s: 1}", "max_bytes"),
        ("{expect_message: {name: CCS, max_bytes: eight}, within_s: 1}", "eight"),
        ("{expect_message: CCS, within_s: 1}", "expect_message"),
    ],
)
def test_a_mistake_in_the_step_is_refused(play, step, words):
    with pytest.raises(InputError, match=words):
        play([], [FRAME], step)
