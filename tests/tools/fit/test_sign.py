"""`fit` warns of a reversed sign on less evidence than `play` does, because the sign decides the whole fit."""

from pathlib import Path

import numpy as np
import pytest

from bmsnode.tools.fit.logs import Log


@pytest.mark.parametrize(("voltages_v", "looks_reversed"), [([3.6, 3.5, 3.45], True), ([3.6, 3.7, 3.75], False)])
def test_the_sign_looks_reversed_if_the_voltage_on_balance_falls_as_the_current_rises(voltages_v, looks_reversed):
    log = Log(Path("a.csv"), np.arange(3.0), np.array([0.0, 1.0, 0.0]), np.array(voltages_v), np.full(3, 25.0))
    assert log.looks_reversed == looks_reversed
