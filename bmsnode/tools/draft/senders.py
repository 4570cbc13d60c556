"""Which messages are the traction battery's, and not a poller's, the 12 V battery's or another ECU's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from cantools.database import Message

from bmsnode.errors import InputError, describe_unknown
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import SUBJECTS, Evidence, Guess, Key
from bmsnode.tools.draft.series import CELL_V, SENSOR_C

LOW_VOLTAGE_TOP_V = 33
_WEIGHTS = {"soc_percent": 3, CELL_V: 3, "voltage_v": 2, "cell_max_v": 2, "cell_min_v": 2, "soh_percent": 2}
_WEIGHTS |= {"charge_limit_a": 2, "discharge_limit_a": 2, "current_a": 1, "temperature_max_c": 1}
_TELLING = ("bms", "soc", "soh", "monitor", "charge", "discharge", "capacity", "balance", "cycle", "isolation")
_NOBODY = re.compile(r"(vector_*)?x+|none|unknown", re.IGNORECASE)
_OF_A_BATTERY = frozenset(("bms", "pack", "cell", "monitor"))
_OF_ANOTHER = frozenset(("foreign", "aux", "charger"))


class Senders:
    def __init__(self, messages: Sequence[Message], evidence: Sequence[Evidence], guesses: Mapping[Key, Guess]) -> None:
        self._messages = messages
        self._roles: dict[str, dict[str, float]] = defaultdict(dict)  # by message: the weight of each
        self._tops_v: dict[str, list[float]] = defaultdict(list)
        self._mapped: set[str] = set()
        many_sensors = any(g.role == SENSOR_C and isinstance(g.number, int) and g.number >= 8 for g in guesses.values())
        for seen in evidence:
            name, guess = seen.message.name, guesses.get(seen.key)
            if seen.unit and seen.unit.quantity == "volt" and "cell" not in seen.name.tags and seen.top > 10:
                self._tops_v[name].append(seen.top)
            if guess and guess.sure and guess.role not in ("healthy", "counter"):
                self._mapped.add(name)
                # Any ECU has a bare "voltage" and "current".
                is_bare = not (seen.name.tags | seen.context) & {*SUBJECTS, *_TELLING}
                is_bare &= not (many_sensors and guess.role == SENSOR_C and guess.number)
                self._roles[name][guess.role] = _weight(guess.role) * (0.25 if is_bare else 1)
        self._sent: dict[str, list[Message]] = defaultdict(list)
        for message in messages:
            for sender in [s for s in message.senders if not _NOBODY.fullmatch(s)] or [""]:
                self._sent[sender].append(message)

    def choose(self, node: str | None) -> tuple[list[Message], list[str]]:
        """With the nodes that send them."""
        if node:
            if not (sent := [message for message in self._messages if node in message.senders]):
                senders = {sender for message in self._messages for sender in message.senders}
                raise InputError(f"--node: {describe_unknown('sending node', node, sorted(senders))}")
            return sent, [node]
        scores = {name: self._node_score(name) for name in self._sent if name}
        best = max(scores, key=scores.__getitem__, default="")
        loose = self._of_the_battery(self._sent[""], best)
        if not best or scores[best] < max(1, self._score(loose) / 2):
            found = loose or self._of_the_battery(self._messages, "")
            return found or self._fallback(scores), []
        nodes = [best, *(name for name in scores if name != best and self._is_a_part(name))]
        chosen = {message.name for name in nodes for message in self._of_a_node(name)} | {m.name for m in loose}
        return [message for message in self._messages if message.name in chosen], nodes

    def _score(self, messages: Iterable[Message]) -> float:
        weights: dict[str, float] = defaultdict(float)
        for message in messages:
            for role, weight in self._roles[message.name].items():
                weights[role] = max(weights[role], weight)
        return sum(weights.values())

    def _node_score(self, name: str) -> float:
        tags, sent = words.topic(name), self._sent[name]
        score = self._score(self._traction(sent))
        if tags & _OF_ANOTHER and "bms" not in tags:
            return score / 4
        if self._is_low_voltage(sent):
            return score / 3
        named = 6 if "bms" in tags else 3 if tags & _OF_A_BATTERY else 0
        return score + named * (1 if score else 0.2 * any(message.signals for message in sent))

    def _is_a_part(self, name: str) -> bool:
        """A further node of the same battery, such as a module's monitor."""
        tags, sent = words.topic(name), self._sent[name]
        has_cells = any(CELL_V in self._roles[message.name] for message in sent)
        is_named_so = (tags & _OF_A_BATTERY or ("module" in tags and has_cells)) and not tags & {*_OF_ANOTHER, "other"}
        return bool(is_named_so and not self._is_low_voltage(sent) and any(m.name in self._mapped for m in sent))

    def _of_a_node(self, name: str) -> list[Message]:
        """All that it sends; but of a gateway's, only the battery's."""
        sent = [message for message in self._sent[name] if not self._is_idle_talk(message)]
        about_it = self._of_the_battery(sent, "")
        has_others = any(words.topic(message.name) & {"foreign", "aux"} for message in sent)
        is_a_battery = words.topic(name) & _OF_A_BATTERY or (3 * len(about_it) >= len(sent) and not has_others)
        return sent if is_a_battery else about_it

    def _of_the_battery(self, messages: Sequence[Message], node: str) -> list[Message]:
        found = []
        for message in self._traction(messages):
            tags = words.topic(message.name)
            to_it = tags & {"inbound", "request"} or any(node in signal.receivers for signal in message.signals)
            is_named_so = tags & _OF_A_BATTERY and not self._is_idle_talk(message)
            if not (to_it or tags & _OF_ANOTHER) and (is_named_so or self._score([message]) >= 1):
                found.append(message)
        return found

    def _traction(self, messages: Sequence[Message]) -> list[Message]:
        """Without the families of messages that are a low-voltage battery's, if the file has another."""
        families: dict[str, list[Message]] = defaultdict(list)
        for message in messages:
            families[re.sub(r"\d+[vV]?", "", message.name)].append(message)
        return [message for family in families.values() if not self._is_low_voltage(family) for message in family]

    def _is_low_voltage(self, messages: Iterable[Message]) -> bool:
        names = [message.name for message in messages]
        top_v = max((top_v for name in names for top_v in self._tops_v[name]), default=0)
        if not 10 < top_v <= LOW_VOLTAGE_TOP_V or any(CELL_V in self._roles[name] for name in names):
            return False
        higher = (name for name, tops_v in self._tops_v.items() if max(tops_v, default=0) > LOW_VOLTAGE_TOP_V)
        return any(self._roles[name].get("voltage_v", 0) >= 1 for name in higher)

    def _is_idle_talk(self, message: Message) -> bool:
        """Debugging, replies and orders to others, which would only be zeros."""
        tags = words.topic(message.name)
        return message.name not in self._mapped and ("other" in tags or tags >= {"foreign", "request"})

    def _fallback(self, scores: Mapping[str, float]) -> list[Message]:
        """Where nothing looks like a battery, the user is better off with everything to choose from."""
        named = [name for name in scores if "bms" in words.topic(name)]
        return self._sent[named[0]] if named else list(self._messages)


def _weight(role: str) -> float:
    """Any ECU has a state, a fault and a temperature."""
    is_common = role in ("state", "faulted", "warned", "not faulted", "connected and not faulted")
    return _WEIGHTS.get(role, 0 if is_common else 1)
