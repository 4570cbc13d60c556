"""Finds the cells and the sensors: in signals that are numbered, or in a few that an index sweeps over the pack."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bmsnode.pack.settings import MAX_CELLS
from bmsnode.tools.draft.evidence import Evidence, Guess, Key, plus
from bmsnode.tools.draft.measurements import CELL_TOP_V

CELL_V, SENSOR_C, BALANCING = "cell_v[{n}]", "temperature_c[{n}]", "cell_balancing[{n}]"
_ALONE = {SENSOR_C: "temperature_avg_c", BALANCING: "balancing"}
_MOST_PACKS = 3  # more voltages or currents alike than this are not all the pack's
_OF_AN_INDEX = frozenset(("index", "first", "cell", "sensor", "temp", "volt", "bms", "pack", "module", "not", "pole"))


@dataclass
class Sweep:
    """Messages whose index says which cells or sensors they carry."""

    role: str
    indices: list[Evidence]  # one for each message
    members: list[list[Evidence]]
    module: Evidence | None = None  # a second index, within which the first starts again

    @property
    def width(self) -> int:
        return sum(map(len, self.members))

    @property
    def counts_pages(self) -> bool:
        """Or else it gives the number of the first cell."""
        return len(self.members[0]) > 1 and not self.indices[0].name.tags & {"first", "cell", "sensor"}

    @property
    def declared(self) -> int:
        """How many the index's range allows, if it says."""
        size = _count(self.indices[0]) * (self.width if self.counts_pages else len(self.indices))
        size *= _count(self.module) if self.module else 1
        return size if size <= MAX_CELLS else 0


@dataclass
class Series:
    sizes: dict[str, int] = field(default_factory=dict)  # by role: of the longest numbered one
    sweeps: list[Sweep] = field(default_factory=list)

    def size(self, role: str) -> int:
        return max([self.sizes.get(role, 0), *(sweep.declared for sweep in self.sweeps if sweep.role == role)])


def find_series(evidence: Sequence[Evidence], guesses: dict[Key, Guess]) -> Series:
    """Numbers the members among the guesses, and settles what a lone one is."""
    groups: dict[tuple[str, str], list[Evidence]] = defaultdict(list)
    of_message: dict[str, list[Evidence]] = defaultdict(list)
    for seen in evidence:
        of_message[seen.message.name].append(seen)
        if (guess := guesses.get(seen.key)) and guess.role in (CELL_V, *_ALONE, "voltage_v", "current_a"):
            groups[guess.role, _skeleton(seen.signal.name)].append(seen)
    found = Series()
    for (role, _), group in groups.items():
        for members in _apart(group):
            taken = _role(role, members, guesses)
            if "{n}" not in taken:
                continue
            if sweep := _sweep(taken, members, of_message, guesses):
                found.sweeps.append(sweep)
            elif len(members) > 1:
                numbers = _numbers(members)
                for seen, number in zip(members, numbers, strict=True):
                    guesses[seen.key].number = number
                if all(guesses[seen.key].sure for seen in members):
                    found.sizes[taken] = max(found.sizes.get(taken, 0), numbers[-1])
            else:
                guess = guesses[members[0].key]
                guess.source, guess.role = (
                    guess.source.replace(taken, _ALONE.get(taken, "voltage_v / cells")),
                    _ALONE.get(taken, ""),
                )
                guess.sure &= taken != CELL_V
    return found


def sweep_over(sweep: Sweep, size: int, guesses: dict[Key, Guess], settled: dict[str, int]) -> int:
    """Maps a sweep onto about this many cells or sensors, and says how many. `settled` has each message's pages."""
    pages, before = settled.get(sweep.indices[0].message.name) or -(-size // sweep.width), 0
    for index, members in zip(sweep.indices, sweep.members, strict=True):
        width, first = len(members), int(index.span[0] == 1)
        for place, seen in enumerate(members):
            guesses[seen.key].number = _linear(width, before + place + 1 - width)
        step = 1 if sweep.counts_pages else width
        note = f"counts {'pages' if sweep.counts_pages else 'cells or sensors'} from {first}"
        if sweep.module:
            each, lowest = max(1, _count(index) // step), int(sweep.module.span[0])
            within = f"(n - 1) % {each} * {step}" if step > 1 else f"(n - 1) % {each}"
            guesses[index.key] = Guess(plus(within, first), "index", note=note)
            guesses[sweep.module.key] = Guess(plus(f"(n - 1) // {each}", lowest), "index")
        guesses[index.key] = guesses.get(index.key) or Guess(
            _linear(step, first - step), "index", note=note, ignore_range=not index.trusts_range
        )
        before += pages * width
        settled[index.message.name] = pages
    return before


def _role(role: str, members: list[Evidence], guesses: dict[Key, Guess]) -> str:
    """Many voltages alike are cells, if they can be; they are certainly not all the pack's."""
    numbered = len({_natural(seen.signal.name) for seen in members}) > 1
    if "{n}" in role or not numbered or (len(members) <= _MOST_PACKS and "pack" in members[0].name.tags):
        return role
    first = members[0]
    is_fine = first.in_own_unit(first.step) <= 0.002 and len(members) > 5
    are_cells = role == "voltage_v" and (3.5 <= first.top <= CELL_TOP_V or is_fine)
    for seen in members:
        guess = guesses[seen.key]
        if are_cells:
            guesses[seen.key] = replace(guess, source=guess.source.replace(role, CELL_V), role=CELL_V)
        else:
            guess.sure &= role == "current_a" and len(members) <= 2
    return CELL_V if are_cells else role


def _apart(group: list[Evidence]) -> list[list[Evidence]]:
    """In order. Where names repeat, each family of messages has a series of its own, and runs through it."""
    if len({seen.signal.name for seen in group}) == len(group):
        return [sorted(group, key=lambda seen: _natural(seen.signal.name))]
    families: dict[str, list[Evidence]] = defaultdict(list)
    for seen in group:
        families[re.sub(r"(\d+_?)+", "#", seen.message.name)].append(seen)
    return [
        sorted(members, key=lambda seen: (_natural(seen.message.name), _natural(seen.signal.name)))
        for members in families.values()
    ]


def _numbers(members: list[Evidence]) -> list[int]:
    """Those in their names, where that is all that differs and they are dense; or else their order."""
    named = [[int(digits[:9]) for digits in re.findall(r"\d+", seen.signal.name)] for seen in members]
    varying = [column for column in zip(*named, strict=False) if len(set(column)) > 1]
    if len(varying) == 1 and len(set(varying[0])) == len(members) and max(varying[0]) <= 1.5 * len(members):
        return [number + (min(varying[0]) == 0) for number in varying[0]]
    return list(range(1, len(members) + 1))


def _sweep(
    role: str, members: list[Evidence], of_message: Mapping[str, list[Evidence]], guesses: Mapping[Key, Guess]
) -> Sweep | None:
    sweep = Sweep(role, [], [])
    for name in dict.fromkeys(seen.message.name for seen in members):
        indices = [seen for seen in of_message[name] if seen.key not in guesses and _is_an_index(seen)]
        own = [seen for seen in members if seen.message.name == name]
        if not indices or any(seen.signal.multiplexer_ids for seen in own) or not guesses[own[0].key].sure:
            return None
        index = min(indices, key=lambda seen: ("module" in seen.name.tags, seen.signal.start))
        modules = (s for s in of_message[name] if s is not index and _is_an_index(s, or_a_module=True))
        sweep.module = next((seen for seen in modules if "module" in seen.name.tags), None)
        sweep.indices.append(index)
        sweep.members.append(own)
    # Signals that are numbered on from one message to the next need no index.
    runs_on = len(sweep.indices) > 1 and len({seen.signal.name for seen in members}) == len(members)
    of_a_cell = role == CELL_V or members[0].name.tags & {"cell", "sensor"} or len(members) > 1
    if sweep.module and (len(sweep.indices) > 1 or not sweep.declared):
        for seen in members:
            guesses[seen.key].sure, guesses[seen.key].note = False, "the DBC does not say how many each module has"
        return None
    return sweep if of_a_cell and not runs_on and role != BALANCING else None


def _count(index: Evidence) -> int:
    """Of its values; 0 if its range does not say."""
    low, high = index.span
    return int(high - low + 1) if (index.is_bounded or index.signal.length < 7) and low in (0, 1) else 0


def _is_an_index(seen: Evidence, or_a_module: bool = False) -> bool:
    tags, signal = seen.name.tags, seen.signal
    is_plain = (
        signal.length > 1 and not (seen.unit or signal.multiplexer_ids or signal.is_multiplexer) and seen.step == 1
    )
    return (
        is_plain
        and (bool(tags & {"index", "first"}) or (or_a_module and tags == {"module"}))
        and tags <= _OF_AN_INDEX
        and ("module" not in tags or len(tags) <= 2)
    )


def _linear(times: int, offset: int) -> str:
    return plus("n" if times == 1 else f"{times} * n", offset)


def _skeleton(name: str) -> str:
    return re.sub(r"(?<=[_\d])[A-Za-z]$|\d+", "#", name).lower()


def _natural(name: str) -> tuple[tuple[int, str], ...]:
    return tuple((int(part[:9]), "") if part.isdecimal() else (0, part) for part in re.findall(r"\d+|\D+", name))
