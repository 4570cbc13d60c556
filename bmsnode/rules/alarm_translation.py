"""Works out which alarms a gateway must raise, and which it may raise, if two protocols group the faults differently.

A gateway knows only the *group* of a raised alarm, which is the set of faults that share the alarm in the battery's
protocol. There are three cases:

    exact           One alarm of the second protocol covers the whole group. The gateway must raise that alarm.
    split           Every fault of the group has an alarm there, or the protocol has a general alarm. The gateway must
                    raise one of these alarms.
    inexpressible   The gateway need not raise any alarm.

Only in the exact case is any other alarm wrong, because otherwise the gateway has to choose a substitute.
Warnings work in the same way.
"""

from collections.abc import Collection

from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.protocols.decoder.meanings import DIRECTIONS, Group
from bmsnode.protocols.decoder.terms import FAULT, WARNING

_GENERAL_ALARMS = {FAULT: "faulted", WARNING: "warned"}


class AlarmTranslation:
    """The relation between the alarms of the battery's protocol and those of the second protocol.

    Attributes:
        accepted: For each fault or warning that must be forwarded, the readings of which one must be true.
    """

    def __init__(self, battery: ReadingsDecoder, second: ReadingsDecoder) -> None:
        self.accepted: dict[str, list[str]] = {}
        self._battery_groups = {name: min(groups, key=len) for name, groups in _groups_by_name(battery).items()}
        self._second_groups = _groups_by_name(second)
        self._exact: set[str] = set()
        for name, group in self._battery_groups.items():
            expressible = sorted(group & self._second_groups.keys())
            general = _general_alarm_of(name)
            if any(group <= other for other in self._second_groups.get(name, ())):
                self._exact.add(name)
                self.accepted[name] = [name]
            elif general in second.carriers:
                self.accepted[name] = [*expressible, general]
            elif len(expressible) == len(group):
                self.accepted[name] = expressible

    def may_raise(self, name: str, raised: Collection[str]) -> bool:
        """Return whether the battery's raised alarms give the gateway a reason to raise this alarm."""
        specific = [other for other in raised if other in self._battery_groups]
        explained = {_general_alarm_of(other) for other in specific}
        if any(other not in self._exact and other not in explained for other in raised):
            return True
        possible_causes = {cause for other in specific for cause in self._battery_groups[other]}
        for reading in self.accepted.get(name, [name]):
            if reading in explained or any(group & possible_causes for group in self._second_groups.get(reading, ())):
                return True
        return False


def _general_alarm_of(name: str) -> str:
    return next(general for prefix, general in _GENERAL_ALARMS.items() if name.startswith(prefix))


def _groups_by_name(decoder: ReadingsDecoder) -> dict[str, list[Group]]:
    """Return the groups of the alarms that name each fault or warning."""
    groups_by_name: dict[str, list[Group]] = {}
    for group in decoder.alarm_groups:
        # An over-current comes with its direction, so it must not tie the alarms of the two directions together.
        implied = {whole for whole, directions in DIRECTIONS.items() if group & directions}
        for name in sorted(group - implied):
            groups_by_name.setdefault(name, []).append(group - implied)
        for name in implied:
            groups_by_name.setdefault(name, []).append(frozenset([name]))
    return groups_by_name
