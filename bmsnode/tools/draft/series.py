"""This module finds the signals that carry single cells and sensors, and gives each signal its number.

Signals with the same role, whose names differ only in their numbers, form a group. A group whose messages have an
index signal is a sweep (see `sweeps`). Any other group of two or more signals is a numbered series. A signal that is
alone in its group is taken to describe the whole pack.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bmsnode.tools.draft import numbering, words
from bmsnode.tools.draft.evidence import SUBJECTS, Evidence, describe_unknown_word, doubt_all
from bmsnode.tools.draft.guess import BALANCING, CELL_V, SENSOR_C, SERIES_ROLES, Guess, Guesses, sure_role
from bmsnode.tools.draft.sweeps import Sweep, doubt_one_page_of_many, find_sweep

_PACK_ROLES = ("voltage_v", "current_a")  # Many numbered signals with such a role cannot all be the pack's.
_WHOLE_PACK_ROLE = {SENSOR_C: "temperature_avg_c", BALANCING: "balancing"}

_MAX_PACK_SIGNALS = 3  # This many numbered signals may all measure the pack, if their names say so.
_MAX_CURRENT_SENSORS = 2
_MIN_CELLS_BY_RESOLUTION = 6  # This many fine voltages are cells, whatever their range.
_CELL_RESOLUTION_V = 0.002
_MAX_CELLS_PER_MODULE = 36
_MIN_SURE_SHARE = 0.9  # A series with more doubtful members says nothing about the size of the pack.


@dataclass
class Series:
    """The numbered series and the sweeps of a battery."""

    lengths: dict[str, int] = field(default_factory=dict)  # The length of each role's longest numbered series.
    sweeps: list[Sweep] = field(default_factory=list)
    counts_from_zero: bool = False  # The DBC names a cell or a sensor with the number 0.

    def sweeps_of(self, role: str) -> list[Sweep]:
        return [sweep for sweep in self.sweeps if sweep.role == role]

    def size(self, role: str) -> int:
        """Return how many cells or sensors the DBC has room for, or 0 if the DBC does not say."""
        sweep_sizes = [sweep.declared_size for sweep in self.sweeps_of(role)]
        return max([self.lengths.get(role, 0), *sweep_sizes])


def doubt_spare_sensors(all_signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Doubt temperatures such as Temp1 to Temp4, if the file has more temperatures that name the cells.

    The signals of the cells' temperatures may be in messages that the draft does not send.
    """
    temperatures = [found for found in all_signals if "temp" in found.name.tags and words.has_digit(found.signal.name)]
    of_cells = [found for found in temperatures if found.name.tags == {"cell", "temp"}]
    unnamed = [found for found in temperatures if found.name.tags == {"temp"} and not found.message_tags & SUBJECTS]
    if len(of_cells) <= len(unnamed):
        return
    for evidence in unnamed:
        guess = guesses.get(evidence.key)
        if guess and guess.role == SENSOR_C:
            guess.doubt(f"it does not name the cells, as {of_cells[0].signal.name} does")


def find_series(signals: Sequence[Evidence], guesses: Guesses) -> Series:
    """Return the series and the sweeps among the signals, and update the guesses of their members."""
    signals_by_message: dict[str, list[Evidence]] = defaultdict(list)
    for evidence in signals:
        signals_by_message[evidence.message.name].append(evidence)

    _keep_places_of_namesakes(signals, guesses)
    series = Series()
    balancing_flags = []
    cell_series = []
    sensor_series = []
    for members in _groups(signals, guesses):
        role = guesses[members[0].key].role
        if role in _PACK_ROLES:
            role = _reconsider_pack_role(role, members, guesses)
        if role not in SERIES_ROLES:
            continue
        if role == BALANCING:
            balancing_flags.append(members)
            continue

        sweep = find_sweep(role, members, signals_by_message, guesses)
        if sweep:
            series.sweeps.append(sweep)
            continue
        _number_members(members, guesses, series)
        if role == CELL_V:
            cell_series.append(members)
        elif len(members) > 1:
            sensor_series.append(members)

    for members in balancing_flags:
        if not any(sweep.adopt_flags(members) for sweep in series.sweeps_of(CELL_V)):
            doubt_one_page_of_many(members, signals_by_message, guesses)
            _number_members(members, guesses, series)
    _keep_one_series([members for members in balancing_flags if len(members) > 1], guesses)
    for members in sensor_series:
        doubt_all(members, guesses, _objection_to_sensors(members[0]))
    _keep_one_series(sensor_series, guesses)
    _keep_one_series(cell_series, guesses)
    return series


def _keep_places_of_namesakes(signals: Sequence[Evidence], guesses: Guesses) -> None:
    """Give a series' role, as a doubtful guess, to each signal that is named like its members but was not recognised.

    A wrong unit can hide a few cells of a series. Without their places, every later cell would get a wrong number.
    """
    namesakes: dict[tuple[str, str], list[Evidence]] = defaultdict(list)
    for evidence in signals:
        message_pattern = words.without_numbers(evidence.message.name)
        namesakes[message_pattern, words.without_numbers(evidence.signal.name)].append(evidence)

    for similar in namesakes.values():
        role, count = Counter(sure_role(evidence.key, guesses) for evidence in similar).most_common(1)[0]
        if role not in SERIES_ROLES or count == 1:
            continue
        model = next(guesses[evidence.key] for evidence in similar if sure_role(evidence.key, guesses) == role)
        for evidence in similar:
            if evidence.key not in guesses or guesses[evidence.key].role != role:
                guesses[evidence.key] = replace(model, doubts=("it is unlike the others of its series",), note="")


def _number_members(members: Sequence[Evidence], guesses: Guesses, series: Series) -> None:
    """Give each member of a group that is no sweep its number, and record the length of the series."""
    first_guess = guesses[members[0].key]
    if len(members) == 1:
        is_flag_of_one_cell = first_guess.role == BALANCING and re.search(r"(?i)cell_?\d", members[0].signal.name)
        if is_flag_of_one_cell:
            first_guess.doubt("it is one cell's, and this is the pack's")
        if first_guess.role == SENSOR_C and _is_other_temperature(members[0], guesses):
            first_guess.doubt("it may be the temperature of a board or a shunt")
        _use_for_whole_pack(first_guess)
        return
    doubt_all(members, guesses, numbering.objection_to_numbers(members, first_guess.role))
    numbers = numbering.member_numbers(members)
    for member, number in zip(members, numbers, strict=True):
        guesses[member.key].number = number
    if sum(guesses[member.key].sure for member in members) >= _MIN_SURE_SHARE * len(members):
        series.lengths[first_guess.role] = max(series.lengths.get(first_guess.role, 0), *numbers)
        series.counts_from_zero |= numbering.numbers_in(members[0].signal.name)[-1:] == [0]


def _is_other_temperature(evidence: Evidence, guesses: Guesses) -> bool:
    """Return whether a lone temperature is probably that of a board or a shunt, and not the pack's."""
    tags = evidence.name.tags
    if tags & SUBJECTS:
        return False
    if "monitor" in tags:
        return True
    # Where the cells have their own temperatures, one that names no part of the pack is probably something else.
    other_roles = {sure_role(key, guesses) for key in guesses if key != evidence.key}
    return "temperature_max_c" in other_roles or ("bms" in tags and SENSOR_C in other_roles)


def _keep_one_series(groups: Sequence[Sequence[Evidence]], guesses: Guesses) -> None:
    """Keep only the likeliest of several series. The DBC does not say whether another one repeats or continues it."""
    sure_groups = [group for group in groups if any(guesses[member.key].sure for member in group)]
    sure_groups.sort(key=lambda group: _likelihood(group, guesses), reverse=True)
    for group in sure_groups[1:]:
        best_names = [member.signal.name for member in sure_groups[0]]
        has_same_names = [member.signal.name for member in group] == best_names
        if has_same_names and len(group) > _MAX_CELLS_PER_MODULE:
            continue  # Both series carry the whole pack.
        doubt_all(group, guesses, f"the series of {best_names[0]} has the same cells")


def _likelihood(group: Sequence[Evidence], guesses: Guesses) -> tuple[int, ...]:
    """Return a sort key that is highest for the series that is likeliest to describe the cells."""
    first = group[0]
    is_regular = "service" not in first.message_tags
    if guesses[first.key].role != SENSOR_C:
        return is_regular, len(group)
    # A pack has many other temperatures, so the names count for more than the length.
    by_name = ("cell" in first.name.tags, "module" not in first.name.tags, "cell" in first.message_tags)
    return *by_name, is_regular, len(group)


def _objection_to_sensors(first: Evidence) -> str | None:
    """Return why a series of temperatures is probably not the cells', as with BoxTemp1 and LTC1_Temp."""
    tags = first.name.tags
    if tags & SUBJECTS:
        return None
    if words.numbered_tags(first.signal.name) == [{"monitor"}]:
        return "it may be the temperature of a monitor's chip"
    if tags == {"bms", "temp"} and not words.has_digit(first.signal.name):
        return "it may be the temperature of the BMS's own board"
    return describe_unknown_word([word for word in first.name.unknown if word not in first.owner_prefixes])


def _groups(signals: Sequence[Evidence], guesses: Guesses) -> list[list[Evidence]]:
    """Return the groups of signals that may each form a series, with every group in the order of its cells."""
    similar_signals: dict[tuple[str, str, bool], list[Evidence]] = defaultdict(list)
    for evidence in signals:
        guess = guesses.get(evidence.key)
        if guess and guess.role in (*SERIES_ROLES, *_PACK_ROLES):
            name = evidence.signal.name
            # CellA does not continue Cell1 to Cell4.
            similar_signals[guess.role, words.without_numbers(name), words.has_digit(name)].append(evidence)

    groups = []
    for similar in similar_signals.values():
        names_are_unique = len({evidence.signal.name for evidence in similar}) == len(similar)
        if names_are_unique:
            groups.append(numbering.in_order(similar))
        else:
            groups += _groups_by_message_family(similar)
    return _join_continued_groups(groups, guesses)


def _join_continued_groups(groups: Sequence[list[Evidence]], guesses: Guesses) -> list[list[Evidence]]:
    """Join groups whose names are spelled differently but whose numbers fit together, as Cell4 and CellVolt5 do."""
    joined: list[list[Evidence]] = []
    for group in groups:
        role = guesses[group[0].key].role
        for earlier in joined:
            is_same_series_role = role in SERIES_ROLES and guesses[earlier[0].key].role == role
            together = [*earlier, *group]
            are_sure = all(guesses[member.key].sure for member in together)
            if is_same_series_role and are_sure and numbering.has_one_number_each(together):
                earlier.extend(group)
                earlier.sort(key=lambda evidence: numbering.numbers_in(evidence.signal.name))
                break
        else:
            joined.append(group)
    return joined


def _groups_by_message_family(signals: Sequence[Evidence]) -> list[list[Evidence]]:
    """Group signals whose names repeat. One series runs through a family of messages, such as Module1 to Module8."""
    families: dict[str, list[Evidence]] = defaultdict(list)
    for evidence in signals:
        families[re.sub("#+", "#", words.without_numbers(evidence.message.name))].append(evidence)
    for family in families.values():
        # The second sort keeps the order of the first within each message.
        family.sort(key=lambda evidence: numbering.natural_order(evidence.signal.name))
        family.sort(key=lambda evidence: numbering.natural_order(evidence.message.name))
    return list(families.values())


def _reconsider_pack_role(role: str, members: Sequence[Evidence], guesses: Guesses) -> str:
    """Return the role of similar signals that were each taken for the pack's voltage or current.

    Numbered voltages become cell voltages if their range or resolution suits a cell. Otherwise they become doubtful.
    """
    first = members[0]
    is_numbered = len({numbering.natural_order(member.signal.name) for member in members}) > 1
    may_all_measure_pack = len(members) <= _MAX_PACK_SIGNALS and "pack" in first.name.tags
    if not is_numbered or may_all_measure_pack:
        return role
    if role == "current_a" and len(members) <= _MAX_CURRENT_SENSORS:
        return role

    is_fine = first.to_bmsnode_unit(first.resolution) <= _CELL_RESOLUTION_V
    looks_like_cells = first.has_cell_voltage_range or (is_fine and len(members) >= _MIN_CELLS_BY_RESOLUTION)
    if role == "voltage_v" and looks_like_cells:
        for member in members:
            guess = guesses[member.key]
            guess.source = guess.source.replace(role, CELL_V)
            guess.role = CELL_V
        return CELL_V

    doubt_all(members, guesses, "it is one of several numbered signals, so it may be a module's")
    return role


def _use_for_whole_pack(guess: Guess) -> None:
    """Change the guess for a lone cell or sensor into a value for the whole pack."""
    if guess.role == CELL_V:
        guess.source = guess.source.replace(CELL_V, "voltage_v / cells")
        guess.role = ""
        guess.doubt("a lone cell voltage may as well be the highest or the lowest")
    else:
        pack_role = _WHOLE_PACK_ROLE[guess.role]
        guess.source = guess.source.replace(guess.role, pack_role)
        guess.role = pack_role
