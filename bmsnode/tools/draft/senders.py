"""This module selects the messages that the traction battery sends.

A vehicle's DBC also describes chargers, inverters, gateways and often a 12 V battery, and these have voltages and
currents too. So each node gets a score. Every distinct role in the node's messages adds a weight, which is high for a
role that only a battery has, such as the SOC. A name such as BMS adds a bonus.

The node with the best score is the battery. Nodes that are named as parts of a battery join that node, and so do
battery messages that have no sender. If no node scores well, each message is selected on its own evidence.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from cantools.database import Message

from bmsnode.errors import InputError, describe_unknown
from bmsnode.tools.draft import words
from bmsnode.tools.draft.evidence import HIGHEST_CELL_RANGE_V, OTHER_DEVICES, SUBJECTS, Evidence
from bmsnode.tools.draft.guess import CELL_V, SENSOR_C, Guess, Guesses
from bmsnode.tools.draft.vocabulary import TAGS_BY_WORD

_ROLE_WEIGHTS = {
    "soc_percent": 3,
    CELL_V: 3,
    "voltage_v": 2,
    "cell_max_v": 2,
    "cell_min_v": 2,
    "soh_percent": 2,
    "charge_limit_a": 2,
    "discharge_limit_a": 2,
    # Other ECUs repeat or request these flags.
    **dict.fromkeys(("charge_enabled", "discharge_enabled", "charging", "discharging"), 0.5),
    # Any ECU has a state and a fault flag.
    "state": 0,
    "faulted": 0,
    "warned": 0,
    "not faulted": 0,
    "connected and not faulted": 0,
}
_DEFAULT_WEIGHT = 1
_GENERIC_NAME_FACTOR = 0.25  # Any ECU has a bare "voltage" and "current".
_MIN_BATTERY_SCORE = 1
_MIN_CANDIDATE_SCORE = 3  # The SOC or the cells alone reach this score.
_BMS_NAME_BONUS = 6
_BATTERY_NAME_BONUS = 3

_MIN_OWNED_MESSAGES = 3  # If this many messages start with the same name, that name is their sender.
_MANY_SENSORS = 8  # Only a battery has this many numbered temperatures.
_HIGHEST_AUXILIARY_RANGE_V = 33  # The voltage signals of a 12 V or 24 V battery end at or below this value.

_BATTERY_SIGNAL_TAGS = frozenset(
    (*SUBJECTS, "bms", "soc", "soh", "monitor", "charge", "discharge", "capacity", "balance", "cycle", "isolation")
)
_BATTERY_TAGS = frozenset(("bms", "pack", "cell", "monitor"))
_NAMES_OF_ECUS = ("chg", "dis")  # As the first word of a message's name, these are a charger and a display.
_PLACEHOLDER_NODE = re.compile(r"(vector_*)?x+|none|unknown", re.IGNORECASE)


class MessageSelection(NamedTuple):
    """The battery's messages, and the nodes that send them."""

    messages: list[Message]
    nodes: list[str]  # The main node is first. The list is empty if no node was recognised as the battery.
    other_candidates: Sequence[str] = ()  # These nodes were not selected, but also look like a battery.

    def without(self, dropped: Sequence[Message]) -> "MessageSelection":
        """Return the selection without some messages. A node that then sends nothing becomes another candidate."""
        messages = [message for message in self.messages if message not in dropped]
        silenced = senders_of(dropped) - senders_of(messages)
        silent_nodes = [node for node in self.nodes if node in silenced]
        nodes = [node for node in self.nodes if node not in silent_nodes]
        return MessageSelection(messages, nodes, [*silent_nodes, *self.other_candidates])


def senders_of(messages: Iterable[Message]) -> set[str]:
    """Return the nodes that send any of the messages."""
    return {sender for message in messages for sender in message.senders}


def select_nodes(messages: Sequence[Message], nodes: Sequence[str]) -> MessageSelection:
    """Select every message of the nodes that the user named with --node."""
    senders = senders_of(messages)
    for node in nodes:
        if node not in senders:
            raise InputError(f"--node: {describe_unknown('sending node', node, sorted(senders))}")
    sent = [message for message in messages if set(nodes) & set(message.senders)]
    return MessageSelection(sent, list(dict.fromkeys(nodes)))


class BatteryFinder:
    """Scores the nodes and the messages of a DBC by how much they look like a traction battery."""

    def __init__(self, messages: Sequence[Message], signals: Sequence[Evidence], guesses: Guesses) -> None:
        self._messages = messages
        self._messages_by_node: dict[str, list[Message]] = defaultdict(list)
        self._without_sender: list[Message] = []
        for message in messages:
            senders = [sender for sender in message.senders if sender and not _PLACEHOLDER_NODE.fullmatch(sender)]
            for sender in senders:
                self._messages_by_node[sender].append(message)
            if not senders:
                self._without_sender.append(message)

        # A file with no senders that names no other device is the battery's own.
        names_other_device = any(words.topic(message.name) & {"foreign", "aux"} for message in messages)
        self._is_file_of_battery = not self._messages_by_node and not names_other_device

        # For each message's name, the weight of each of its sure roles. A message without such a role has no weights.
        self._role_weights: dict[str, dict[str, float]] = {message.name: {} for message in messages}
        # For each message's name, the highest value of its voltage signals that are not cells, or 0.
        self._highest_v: dict[str, float] = {message.name: 0 for message in messages}
        has_many_sensors = any(_sensor_number(guess) >= _MANY_SENSORS for guess in guesses.values())
        for evidence in signals:
            name = evidence.message.name
            if _is_battery_sized_voltage(evidence):
                self._highest_v[name] = max(self._highest_v[name], evidence.maximum)
            guess = guesses.get(evidence.key)
            if guess and guess.sure and guess.role not in ("healthy", "counter"):
                self._role_weights[name][guess.role] = _weight(evidence, guess, has_many_sensors=has_many_sensors)

    def select(self) -> MessageSelection:
        """Select the messages of the traction battery."""
        scores = {node: self._node_score(node) for node in self._messages_by_node}
        best_node = max(scores, key=lambda node: scores[node], default="")
        without_sender = self._battery_messages(self._without_sender, battery_node=best_node)

        required_score = max(_MIN_BATTERY_SCORE, self._score(without_sender) / 2)
        if not best_node or scores[best_node] < required_score:
            messages = without_sender or self._battery_messages(self._messages) or self._fallback_messages()
            return MessageSelection(messages, nodes=[])

        parts = [node for node in scores if self._is_part_of_battery(node) or self._is_twin(node, best_node)]
        nodes = [best_node, *(node for node in parts if node != best_node)]
        selected = {message.name for message in without_sender}
        for node in nodes:
            selected.update(message.name for message in self._messages_to_draft(node))
        messages = [message for message in self._messages if message.name in selected]
        return MessageSelection(messages, nodes, self._other_candidates(selected))

    def _other_candidates(self, selected: Set[str]) -> list[str]:
        """Return the nodes whose messages were not selected, although those messages look like a battery's."""
        candidates = []
        for node, sent in self._messages_by_node.items():
            unselected = [message for message in sent if message.name not in selected]
            if self._score(self._without_auxiliary_battery(unselected)) >= _MIN_CANDIDATE_SCORE:
                candidates.append(node)
        return candidates

    def _score(self, messages: Iterable[Message]) -> float:
        """Add up the weights of the roles in the messages. Each role counts once."""
        weights: dict[str, float] = defaultdict(float)
        for message in messages:
            for role, weight in self._role_weights[message.name].items():
                weights[role] = max(weights[role], weight)
        return sum(weights.values())

    def _node_score(self, node: str) -> float:
        """Return the score of a node's messages, adjusted for the node's name and voltage."""
        tags = words.topic(node)
        sent = self._messages_by_node[node]
        score = self._score(self._without_auxiliary_battery(sent))
        # A node with a name such as ECU is the BMS if the names of all its messages say so.
        is_named_as_bms = "bms" in tags or all("bms" in words.topic(message.name) for message in sent)
        is_other_device = tags & OTHER_DEVICES and not is_named_as_bms
        if is_other_device or "other" in tags:
            return score / 4
        if self._is_auxiliary_battery(sent):
            return score / 3

        bonus = 0
        if "bms" in tags:
            bonus = _BMS_NAME_BONUS
        elif tags & _BATTERY_TAGS:
            bonus = _BATTERY_NAME_BONUS
        if score:
            return score + bonus
        # A name alone counts for little. It counts for nothing if the node sends only empty frames, as a poller does.
        if any(message.signals for message in sent):
            return 0.2 * bonus
        return 0

    def _is_part_of_battery(self, node: str) -> bool:
        """Return whether a further node belongs to the same battery, as the monitor of a module does."""
        tags = words.owner_tags(node)
        sent = self._messages_by_node[node]
        if tags & {*OTHER_DEVICES, "other"}:
            return False
        is_named_as_part = tags & _BATTERY_TAGS or ("module" in tags and self._has_cell_voltages(sent))
        if not is_named_as_part or self._is_auxiliary_battery(sent):
            return False
        return any(self._has_readings(message) for message in sent)

    def _is_twin(self, node: str, battery_node: str) -> bool:
        """Return whether a node differs from the battery's node only in its number, as two modules do."""
        differs_in_number = node != battery_node and words.without_digits(node) == words.without_digits(battery_node)
        return differs_in_number and self._signal_names(node) == self._signal_names(battery_node)

    def _signal_names(self, node: str) -> set[str]:
        return {signal.name for message in self._messages_by_node[node] for signal in message.signals}

    def _messages_to_draft(self, node: str) -> list[Message]:
        """Return the useful messages of a battery's node. Of a gateway's messages, return only the battery's."""
        sent = [message for message in self._messages_by_node[node] if not self._is_debug_or_command(message)]
        is_module = any(self._is_twin(other, node) for other in self._messages_by_node)
        if words.topic(node) & _BATTERY_TAGS or is_module:
            return sent
        about_battery = self._battery_messages(sent)
        reports_other_devices = any(words.topic(message.name) & {"foreign", "aux"} for message in sent)
        is_gateway = reports_other_devices or len(about_battery) < len(sent) / 3
        # If no message is left, the other devices in their names are probably only receivers, as in Status_to_ECU.
        if is_gateway and about_battery:
            return about_battery
        return sent

    def _battery_messages(self, messages: Sequence[Message], battery_node: str = "") -> list[Message]:
        """Return the messages whose names or signals show that they come from the traction battery."""
        found = []
        for message in self._without_auxiliary_battery(messages):
            tags = words.topic(message.name)
            battery_receives = any(battery_node in signal.receivers for signal in message.signals)
            has_battery_readings = tags & _BATTERY_TAGS and self._score([message]) >= _MIN_BATTERY_SCORE
            is_about_other_part = "foreign" in tags and not has_battery_readings
            if battery_receives or is_about_other_part or tags & {"inbound", "aux"}:
                continue
            if tags & {"request", "charger"}:
                is_from_battery = self._is_request_of_battery(message)
            elif tags & _BATTERY_TAGS:
                is_from_battery = not self._is_debug_or_command(message)
            elif self._is_file_of_battery:
                is_from_battery = self._score([message]) > 0
            else:
                is_from_battery = self._score([message]) >= _MIN_BATTERY_SCORE
            if is_from_battery:
                found.append(message)
        return self._without_other_owners(found)

    def _without_other_owners(self, messages: list[Message]) -> list[Message]:
        """Drop messages such as PDU_Status, if the names of the battery's messages start with a prefix of their own."""
        by_owner: dict[str, list[Message]] = defaultdict(list)
        for message in messages:
            by_owner[words.parse(message.name).first].append(message)
        main_owner = max(by_owner, key=lambda owner: self._score(by_owner[owner]), default="")
        owned = by_owner[main_owner]
        is_name_of_device = _is_unknown_name(main_owner) or "bms" in words.topic(main_owner)
        if not is_name_of_device or len(owned) < _MIN_OWNED_MESSAGES or self._score(owned) < _MIN_CANDIDATE_SCORE:
            return messages

        kept = []
        for message in messages:
            owner = words.parse(message.name).first
            is_other_owner = owner != main_owner and (_is_unknown_name(owner) or owner in _NAMES_OF_ECUS)
            if not is_other_owner or words.topic(message.name) & {"bms", "cell"} or self._has_cell_voltages([message]):
                kept.append(message)
        return kept

    def _is_request_of_battery(self, message: Message) -> bool:
        """Return whether a message tells a charger or an inverter what the battery allows."""
        roles = self._role_weights[message.name].keys()
        if not words.topic(message.name) & {"request", "limit"}:
            return False
        return roles >= {"charge_enabled", "discharge_enabled"} or roles >= {"charge_limit_v", "charge_limit_a"}

    def _without_auxiliary_battery(self, messages: Sequence[Message]) -> list[Message]:
        """Drop each family of messages that describes an auxiliary battery. A family's names differ only in numbers."""
        families: dict[str, list[Message]] = defaultdict(list)
        for message in messages:
            families[re.sub(r"\d+[vV]?", "", message.name)].append(message)
        kept = []
        for family in families.values():
            if not self._is_auxiliary_battery(family):
                kept += family
        return kept

    def _is_auxiliary_battery(self, messages: Sequence[Message]) -> bool:
        """Return whether the messages describe a low-voltage battery, in a file that also has a larger pack."""
        highest_v = max((self._highest_v[message.name] for message in messages), default=0)
        is_low_voltage = 0 < highest_v <= _HIGHEST_AUXILIARY_RANGE_V
        if not is_low_voltage or self._has_cell_voltages(messages):
            return False
        return any(self._has_traction_voltage(message) for message in self._messages)

    def _has_traction_voltage(self, message: Message) -> bool:
        is_named_as_pack_voltage = self._role_weights[message.name].get("voltage_v", 0) >= _MIN_BATTERY_SCORE
        return is_named_as_pack_voltage and self._highest_v[message.name] > _HIGHEST_AUXILIARY_RANGE_V

    def _has_cell_voltages(self, messages: Iterable[Message]) -> bool:
        return any(CELL_V in self._role_weights[message.name] for message in messages)

    def _has_readings(self, message: Message) -> bool:
        return bool(self._role_weights[message.name])

    def _is_debug_or_command(self, message: Message) -> bool:
        """Return whether a message is debug output, a reply or a command to another ECU, and would be only zeros."""
        if self._has_readings(message):
            return False
        tags = words.topic(message.name)
        return "other" in tags or tags >= {"foreign", "request"}

    def _fallback_messages(self) -> list[Message]:
        """Return the messages of a node that is named as a BMS, or else all messages for the user to choose from."""
        for node, sent in self._messages_by_node.items():
            if "bms" in words.topic(node):
                return sent
        return list(self._messages)


def _is_unknown_name(word: str) -> bool:
    return word not in TAGS_BY_WORD


def _weight(evidence: Evidence, guess: Guess, *, has_many_sensors: bool) -> float:
    """Return how strongly one signal shows that its sender is a battery."""
    weight = _ROLE_WEIGHTS.get(guess.role, _DEFAULT_WEIGHT)
    names_battery = (evidence.name.tags | evidence.message_tags) & _BATTERY_SIGNAL_TAGS
    is_one_of_many_sensors = has_many_sensors and _sensor_number(guess) > 0
    if names_battery or is_one_of_many_sensors:
        return weight
    return weight * _GENERIC_NAME_FACTOR


def _sensor_number(guess: Guess) -> int:
    """Return the number of a temperature in a numbered series, or 0 for any other guess."""
    if guess.role == SENSOR_C and isinstance(guess.number, int):
        return guess.number
    return 0


def _is_battery_sized_voltage(evidence: Evidence) -> bool:
    is_voltage = evidence.unit is not None and evidence.unit.quantity == "volt"
    return is_voltage and "cell" not in evidence.name.tags and evidence.maximum > HIGHEST_CELL_RANGE_V
