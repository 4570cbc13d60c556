"""This module checks the guesses against the chosen pack, and against the layout of their messages."""

from collections.abc import Sequence

from bmsnode.expression import Expression
from bmsnode.protocols.dbc.messages import ValidMessage
from bmsnode.protocols.engine.dry_run import sample_readings
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import BALANCING, CELL_V, SENSOR_C, Guess, Guesses
from bmsnode.tools.draft.series import Series
from bmsnode.tools.draft.sizing import PackSize

_ROLES_WITH_KNOWN_RESTING_VALUE = (
    CELL_V,
    "cell_max_v",
    "cell_min_v",
    "voltage_v / cells",
    "cell_max_v - cell_min_v",
    "voltage_v",
    "link_v",
    SENSOR_C,
    "temperature_max_c",
    "temperature_min_c",
    "temperature_avg_c",
    "soc_percent",
)
_CELLS_PER_DEFAULT_SENSOR = 6


def fit_guesses_to_pack(signals: Sequence[Evidence], guesses: Guesses, size: PackSize, series: Series) -> None:
    """Adjust each guess to the size of the pack, and doubt a guess whose signal cannot describe such a pack."""
    readings = sample_readings(size.cells, sensors=1, sign=1.0)
    resting_readings = readings._replace(voltage_v=size.resting_v, link_v=size.resting_v)
    has_fewer_flags_than_cells = series.lengths.get(BALANCING, 0) < size.cells
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if not guess:
            continue
        if guess.role in _ROLES_WITH_KNOWN_RESTING_VALUE:
            source = Expression(guess.source.replace("{n}", "1"))
            _check_resting_value(evidence, guess, source.evaluate(resting_readings))

        if guess.role in ("nominal_v", "charge_limit_v", "discharge_limit_v"):
            if evidence.maximum < size.resting_v / 2:
                guess.doubt("its range is too low for the pack, so it may be a cell's")
        elif guess.role.endswith("_n") or guess.role in ("cells", "sensors"):
            _check_index_or_count(evidence, guess, size, series)
        elif guess.role == SENSOR_C and isinstance(guess.number, int) and size.sensors:
            # If the DBC has more temperatures than the pack has sensors, neighbouring signals share a sensor.
            signal_count = max(size.sensors, series.lengths.get(SENSOR_C, 0))
            guess.number = (guess.number - 1) * size.sensors // signal_count + 1
        elif guess.role == BALANCING and isinstance(guess.number, int) and has_fewer_flags_than_cells:
            guess.doubt("there are fewer such flags than cells, so they may be those of modules")


def doubt_overlapping_signals(message: ValidMessage, guesses: Guesses) -> None:
    """Leave only one sure guess among signals that share bits. A reading wins over a constant."""
    mapped: dict[str, Guess] = {}
    for signal in message.signals:
        guess = guesses.get((message.name, signal.name))
        if guess and guess.sure:
            mapped[signal.name] = guess
    readings = [name for name, guess in mapped.items() if guess.role not in ("constant", "healthy")]

    for loser, winner in message.overlaps(readings).items():
        if loser in mapped and winner in readings:
            mapped[loser].doubt(f"it overlaps {winner}")

    still_sure = [name for name, guess in mapped.items() if guess.sure]
    for loser, winner in message.overlaps(still_sure).items():
        if loser in mapped:
            mapped[loser].doubt(f"it overlaps {winner}")


def _check_resting_value(evidence: Evidence, guess: Guess, value: float) -> None:
    """Check that a signal can carry the value that it would have with the pack at rest."""
    if not evidence.bit_range.includes(value):
        guess.doubt(f"its bits cannot hold {value:.4g}")
    elif not evidence.valid_range.includes(value):
        # The declared range is usually just wrong.
        guess.ignore_range = True
        if guess.role in ("voltage_v", "link_v") and value >= 2 * evidence.valid_range.high:
            guess.doubt("its range is far below the pack's voltage, so it may be a supply's")


def _check_index_or_count(evidence: Evidence, guess: Guess, size: PackSize, series: Series) -> None:
    """Check that a signal can number all cells or sensors. An index whose range is one short counts from 0."""
    count = size.sensors or size.cells / _CELLS_PER_DEFAULT_SENSOR
    if guess.role.startswith("cell"):
        count = size.cells

    if guess.role.endswith("_n") and evidence.maximum == count - 1:
        guess.source += " - 1"
    elif evidence.maximum < count:
        guess.doubt(f"it cannot count to {count:.0f}")
    elif guess.role.endswith("_n") and series.counts_from_zero:
        guess.doubt("this counts from 1, and the DBC's names count from 0")
    elif guess.role.endswith("_n") and evidence.minimum < 1 and guess.sure:
        guess.add_note("the DBC does not say that it counts from 1")
