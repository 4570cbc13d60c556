"""This module is the last step of a draft. It runs the draft, and checks what would go out on the bus.

The run uses the operating points of `bmsnode check`. A guess becomes doubtful if its signal would carry a wrong value:

- A voltage is cut off by its signal's range, or a voltage limit ends up on the wrong side of the pack's voltage.
- A value clips at an operating point.
- A measurement stays the same at all operating points, because its signal is too coarse or too narrow.
- Another signal already carries the same cell of a small pack.

A limit or a saturating reading that clips is bounded to its signal's range instead. Any other finding is
only a warning, because the guess is probably right and the simulated pack is not.
"""

import tempfile
from collections import defaultdict
from pathlib import Path

from bmsnode.errors import InputError
from bmsnode.expression import Expression
from bmsnode.files.text import write_text
from bmsnode.firmware.readings import Readings
from bmsnode.sim.loader import build_nodes, document
from bmsnode.sim.node_spec import NodeSpec
from bmsnode.tools.check_values import NEVER_MOVES, find_flaw, operating_points
from bmsnode.tools.draft.battery import DraftBattery
from bmsnode.tools.draft.evidence import Evidence
from bmsnode.tools.draft.guess import CELL_V, Guess, SignalKey, format_number
from bmsnode.tools.draft.sizing import MIN_TRACTION_CELLS
from bmsnode.tools.draft.value_tables import label_tags
from bmsnode.tools.name_list import name_some

_VOLTAGE_ROLES = (
    CELL_V,
    "cell_max_v",
    "cell_min_v",
    "voltage_v / cells",
    "voltage_v",
    "link_v",
    "nominal_v",
    "charge_limit_v",
    "discharge_limit_v",
)
# These readings are often beyond what a signal can say, and the signal's highest value then means "plenty".
_SATURATING_ROLES = ("isolation_kohm",)
_MAX_VOLTAGE_ERROR = 0.1
_MIN_USABLE_LIMIT_A = 5

_WRONG_VALUE = "it cannot carry this pack's value"
_WRONG_SIDE = "it would be on the wrong side of the pack's voltage"
_STANDS_STILL = "it is too coarse to follow the reading"
_REPEATS_CELL = "another signal carries this cell"
_CLIPS = "it would clip in normal use"
_DOUBTS = (_WRONG_VALUE, _CLIPS, _WRONG_SIDE, _STANDS_STILL, _REPEATS_CELL)
_MAY_REPEAT_CELL = "it sends a cell a second time"
_BOUNDED = "the limit is cut off at the range that the DBC declares"
_WRAPS = "it is unsigned, so by the DBC a negative value decodes as a very large one"
_OUT_OF_RANGE = "it is sent outside the range that the DBC declares"


def check_draft(text: str, battery: DraftBattery) -> list[str]:
    """Run a draft that names its DBC by an absolute path. Doubt each guess that fails, and return the warnings."""
    try:
        spec = _load(text)
    except InputError as error:
        return [f"the draft does not run as it stands: {error}"]
    trial = _Trial(spec, battery)
    trial.check_signals()
    trial.check_cells()
    return trial.conclude()


def _load(text: str) -> NodeSpec:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draft.yaml"
        write_text(path, text)
        try:
            return build_nodes([document(None)], {"protocol": str(path)})[0].spec
        except InputError as error:
            raise InputError(str(error).replace(str(path), "draft")) from None


class _Trial:
    """This class holds one run of a draft, and the problems that the checks find."""

    def __init__(self, spec: NodeSpec, battery: DraftBattery) -> None:
        self._spec = spec
        self._battery = battery
        self._points = operating_points(spec)
        self._evidence = {evidence.key: evidence for evidence in battery.all_signals}
        self._problems: dict[SignalKey, str] = {}
        self._carriers: dict[int, SignalKey] = {}  # This is the first signal that carries each cell.

    def check_signals(self) -> None:
        """Encode every page at every operating point, and check each signal that carries a reading."""
        at_rest = self._points[0]
        for message in self._spec.outgoing:
            for page in message.pages:
                encoded_pages = [page.raw(point.readings, point.variables) for point in self._points]
                for signal in page.signals:
                    key = (message.name, signal.name)
                    source = page.sources.get(signal.name)
                    guess = self._battery.guesses.get(key)
                    if not guess or not isinstance(source, Expression):
                        continue
                    if guess.role in _SATURATING_ROLES:
                        self._bound_to_range(key, source)
                        continue
                    raw_values = [encoded[signal.name] for encoded in encoded_pages]
                    sent = raw_values[0] * signal.scale + signal.offset
                    problem = None
                    if guess.role in _VOLTAGE_ROLES:
                        meant = source.evaluate(at_rest.readings, at_rest.variables)
                        problem = _voltage_problem(self._evidence[key], guess, sent, meant, at_rest.readings)
                    problem = problem or _flaw_problem(guess, find_flaw(page, signal, self._points, raw_values))
                    if problem == _CLIPS and _is_usable_limit(self._evidence[key], guess):
                        self._bound_to_range(key, source)
                        problem = _BOUNDED
                    if guess.wraps:
                        problem = problem or _WRAPS
                    if problem and self._problems.get(key) not in _DOUBTS:
                        self._problems[key] = problem

    def _bound_to_range(self, key: SignalKey, source: Expression) -> None:
        """If a source leaves its signal's range, make the guess state the bound that the encoder would apply."""
        guess = self._battery.guesses[key]
        evidence = self._evidence[key]
        low, high = evidence.valid_range
        if guess.ignore_range:
            low, high = evidence.bit_range
        # The highest values may have a label such as "not available".
        labelled = [value for value in label_tags(evidence) if value > high / 2]
        if labelled and evidence.resolution:
            high = min(high, min(labelled) - evidence.resolution)
        values = [source.evaluate(point.readings, point.variables) for point in self._points]
        if max(values) > high:
            guess.source = f"min({format_number(high)}, {source.text})"
        elif min(values) < low:
            guess.source = f"max({format_number(low)}, {source.text})"

    def check_cells(self) -> None:
        """Find the signals that repeat a cell. A signal that has failed another check carries no cell."""
        # A small pack is probably one module of several. A large pack may really send its cells in two messages.
        repetition = _REPEATS_CELL
        if self._battery.size.cells >= MIN_TRACTION_CELLS:
            repetition = _MAY_REPEAT_CELL
        for message in self._spec.outgoing:
            for page in message.pages:
                for name, source in page.sources.items():
                    key = (message.name, name)
                    if not isinstance(source, Expression) or self._problems.get(key) in _DOUBTS:
                        continue
                    for reading, cell in source.numbered:
                        if reading == "cell_v" and self._carriers.setdefault(cell, key) != key:
                            self._problems[key] = repetition

    def conclude(self) -> list[str]:
        """Doubt the guesses that failed, and return one warning for each kind of problem."""
        names_by_problem = defaultdict(list)
        for key, problem in self._problems.items():
            _, signal_name = key
            names_by_problem[problem].append(signal_name)
            if problem in _DOUBTS:
                self._battery.guesses[key].doubt(problem)

        warnings = []
        for problem, names in names_by_problem.items():
            if problem in _DOUBTS:
                warnings.append(f"left out as doubtful, because {problem}: {name_some(names)}")
            else:
                warnings.append(f"review the pack and this guess, because {problem}: {name_some(names)}")
        return warnings + self._pack_warnings(self._points[0].readings)

    def _pack_warnings(self, at_rest: Readings) -> list[str]:
        warnings = []
        if 0 < len(self._carriers) < at_rest.cells:
            warnings.append(f"only {len(self._carriers)} of the {at_rest.cells} cells are sent; see --cells N")
        if _REPEATS_CELL in self._problems.values():
            warnings.append(f"the pack may have more than {at_rest.cells} cells; if so, give --cells N")
        if at_rest.faulted:
            warnings.append("the battery has a fault as soon as it starts; review the draft's `defaults`")
        return warnings


def _is_usable_limit(evidence: Evidence, guess: Guess) -> bool:
    """Return whether a signal is a limit that still makes sense if it is cut off at the end of its range."""
    if "_limit_a" in guess.role:
        can_forbid_current = evidence.bit_range.includes(0)
        return can_forbid_current and max(evidence.maximum, -evidence.minimum) >= _MIN_USABLE_LIMIT_A
    return guess.role.endswith("_limit_v")


def _voltage_problem(evidence: Evidence, guess: Guess, sent: float, meant: float, at_rest: Readings) -> str | None:
    """Compare the value that a voltage's signal carries at rest with the value that its source gives."""
    if not meant:
        return None
    share = sent / meant
    if guess.role == "charge_limit_v" and share * at_rest.charge_limit_v < at_rest.voltage_v:
        return _WRONG_SIDE
    if guess.role == "discharge_limit_v" and share * at_rest.discharge_limit_v > at_rest.voltage_v:
        return _WRONG_SIDE
    if abs(share - 1) > _MAX_VOLTAGE_ERROR:
        return _WRONG_VALUE
    low, high = evidence.valid_range
    if not low - evidence.resolution <= sent <= high + evidence.resolution:
        return _OUT_OF_RANGE
    return None


def _flaw_problem(guess: Guess, flaw: str) -> str | None:
    """Return the problem for a flaw that `bmsnode check` would show."""
    if not flaw:
        return None
    if flaw != NEVER_MOVES:
        return _CLIPS
    # A power limit follows the pack's voltage too slightly to show in a coarse signal.
    if "limit" in guess.role:
        return None
    return _STANDS_STILL
