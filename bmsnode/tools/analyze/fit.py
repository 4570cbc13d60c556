"""This module measures how well one candidate fits a trace, by decoding a sample of the frames."""

from collections import defaultdict
from dataclasses import dataclass
from operator import itemgetter
from statistics import median_high

from bmsnode.protocols.address import EXTENDED
from bmsnode.protocols.dbc import queries
from bmsnode.protocols.decoder import ReadingsDecoder
from bmsnode.protocols.engine.wire import WireMessage
from bmsnode.protocols.transmitter import CLASSIC_FRAME_BYTES
from bmsnode.tools.analyze.candidates import MIN_IDS_FOR_OFFSET, Candidate
from bmsnode.tools.analyze.recording import Trace
from bmsnode.tools.analyze.values import MAX_VOLTAGE_RATIO, is_placeholder, is_possible, possible_range

_MIN_PACK_V = 2.0
_MAX_IMPOSSIBLE_SHARE = 0.25
_MIN_CELL_RATIO = 0.8
_MIN_SHORT_IDS = 3
_MIN_PEER_IDS = 2
_MIN_SHARE_OF_BUS = 0.5
# The trace must have this share of the battery's usual messages.
_MIN_SHARE_SEEN = 0.6
_MIN_SHARE_AT_OFFSET = 0.8
_ORDERED_PAIRS = (
    ("discharge_limit_v", "charge_limit_v"),
    ("cell_min_v", "cell_max_v"),
    ("temperature_min_c", "temperature_max_c"),
)
_MAX_PERIOD_RATIO = 5
_MIN_NAME_LENGTH = 3


@dataclass(eq=False)
class Fit:
    """A fit holds the evidence for one candidate in one trace."""

    candidate: Candidate
    trace: Trace
    battery_addresses: set[int]
    known_addresses: set[int]  # These are the battery's addresses, and those of its peers.
    seen_messages: dict[int, WireMessage]  # by address
    missing_messages: list[str]  # These are the battery's usual messages that the trace lacks.
    typical_values: dict[str, float]
    impossible_readings: list[str]  # Most values of these readings are impossible for a battery.
    impossible_cell_count: int

    @property
    def has_exact_lengths(self) -> bool:
        """Whether each single frame has the length that the DBC gives."""
        return not any(self._other_lengths(address) for address in self.seen_messages)

    @property
    def is_exact(self) -> bool:
        return self.has_exact_lengths and not self.missing_messages

    @property
    def sampled_payloads(self) -> list[bytes]:
        """The data of the first and the last frames of each of the battery's IDs."""
        return [data for address in self.battery_addresses for _, _, data in self.trace.ids[address].sample]

    @property
    def maker_name(self) -> str:
        """The name by which the protocol's own batteries call themselves, if the trace has that name."""
        identity = self.candidate.spec.protocol.document.at("defaults", "identity").data or {}
        payloads = self.sampled_payloads
        for name in map(str, identity.values()):
            if len(name) >= _MIN_NAME_LENGTH and any(name.encode()[:CLASSIC_FRAME_BYTES] in data for data in payloads):
                return name
        return ""

    @property
    def is_mostly_possible(self) -> bool:
        """Whether the battery has sent frames, and at most half of its readings are impossible."""
        return bool(self.battery_addresses) and len(self.impossible_readings) <= len(self.typical_values)

    @property
    def is_convincing(self) -> bool:
        """Whether the trace holds this protocol, and not other messages that happen to have the same IDs."""
        voltages_v = [self.typical_values.get(name, 0) for name in ("voltage_v", "charge_limit_v")]
        reading_count = len(self.typical_values) + len(self.impossible_readings)
        if max(voltages_v) < _MIN_PACK_V or len(self.impossible_readings) > _MAX_IMPOSSIBLE_SHARE * reading_count:
            return False
        # One of 500 million long IDs is no coincidence, but any vehicle uses many of the 2,048 short IDs.
        has_long_id = any(address & EXTENDED for address in self.battery_addresses)
        if has_long_id and not self.candidate.has_offset:
            return True
        if self._has_impossible_cells():
            return False

        seen_count = len(self.seen_messages)
        share_seen = seen_count / max(1, seen_count + len(self.missing_messages))
        share_of_bus = len(self.known_addresses) / len(self.trace.ids)
        if self.candidate.has_offset:
            is_whole = seen_count >= MIN_IDS_FOR_OFFSET and share_seen >= _MIN_SHARE_AT_OFFSET
            has_support = self._has_two_witnesses() or (share_of_bus == 1 and self.is_exact)
            return is_whole and has_support and self._keeps_the_form() and self._values_agree()
        if share_of_bus >= _MIN_SHARE_OF_BUS and share_seen >= _MIN_SHARE_SEEN:
            return True
        if seen_count < _MIN_SHORT_IDS and share_of_bus < _MIN_SHARE_OF_BUS:
            return False
        if self.maker_name:
            return True
        has_both_sides = share_seen == 1 and len(self.known_addresses) - seen_count >= _MIN_PEER_IDS
        has_support = self._has_two_witnesses() or (has_both_sides and self._keeps_the_form())
        return has_support and self._values_agree()

    @property
    def has_most_ids(self) -> bool:
        """Whether several IDs are this protocol's, and they make up at least half of the trace's IDs."""
        share_of_bus = len(self.known_addresses) / len(self.trace.ids)
        return len(self.seen_messages) >= _MIN_SHORT_IDS and share_of_bus >= _MIN_SHARE_OF_BUS

    def _has_impossible_cells(self) -> bool:
        return self.impossible_cell_count > _MAX_IMPOSSIBLE_SHARE * len(self._cell_voltages_v())

    def _cell_voltages_v(self) -> list[float]:
        return [value for name, value in self.typical_values.items() if name.startswith("cell_")]

    def _has_two_witnesses(self) -> bool:
        """Return whether the pack's voltage has a limit beside it, or cells whose voltages are close together."""
        if self.typical_values.get("voltage_v", 0) < _MIN_PACK_V:
            return False
        cells_v = self._cell_voltages_v()
        has_alike_cells = len(cells_v) >= 2 and min(cells_v) > _MIN_CELL_RATIO * max(cells_v)
        return has_alike_cells or bool(self.typical_values.get("charge_limit_v"))

    def _keeps_the_form(self) -> bool:
        """Return whether each message has its own length or is padded, and has roughly its own period."""
        for address, message in self.seen_messages.items():
            if self._other_lengths(address) - {CLASSIC_FRAME_BYTES}:
                return False
            period_us = self.trace.ids[address].period_us
            has_period = period_us and message.period_us and len(message.pages) == 1
            if has_period and not _are_within(period_us, message.period_us, _MAX_PERIOD_RATIO):
                return False
        return True

    def _values_agree(self) -> bool:
        """Return whether every value is possible, and the voltages and the temperatures suit each other."""
        values = self.typical_values
        voltages_v = [values[name] for name in ("voltage_v", "charge_limit_v", "discharge_limit_v") if values.get(name)]
        if self.impossible_readings or not _are_within(min(voltages_v), max(voltages_v), MAX_VOLTAGE_RATIO):
            return False
        return all(values[low] <= values[high] for low, high in _ORDERED_PAIRS if low in values and high in values)

    def _other_lengths(self, address: int) -> set[int]:
        message = self.seen_messages[address]
        if not message.length or message.new_reassembler:
            return set()
        return self.trace.ids[address].lengths - {message.length}


def measure_fit(candidate: Candidate, trace: Trace) -> Fit:
    decoder = candidate.new_decoder()
    battery_addresses, values = _decode_sample(decoder, trace)
    typical_values = {}
    impossible_readings = []
    impossible_cell_count = 0
    if has_own_soc_scale(candidate, trace):
        values.pop("soc_percent", None)
    for name, sent_values in values.items():
        possible_values = [value for value in sent_values if is_possible(name, value)]
        if 2 * len(possible_values) >= len(sent_values):
            # A battery that is starting sends zeros.
            typical_values[name] = median_high([value for value in possible_values if value] or [0])
        elif name.startswith("cell_v["):
            impossible_cell_count += 1
        elif "[" not in name:  # Batteries fill the places of absent sensors in many ways.
            impossible_readings.append(name)

    messages = {message.name: message for message in candidate.wire_messages}
    names = {address: candidate.message_name(address) for address in trace.ids}
    seen_messages = {address: messages[names[address]] for address in battery_addresses if names[address] in messages}
    seen_names = {message.name for message in seen_messages.values()}
    return Fit(
        candidate=candidate,
        trace=trace,
        battery_addresses=battery_addresses,
        known_addresses=battery_addresses | {address for address, name in names.items() if name},
        seen_messages=seen_messages,
        missing_messages=[name for name in _usual_messages(candidate, decoder) if name not in seen_names],
        typical_values=typical_values,
        impossible_readings=impossible_readings,
        impossible_cell_count=impossible_cell_count,
    )


def has_own_soc_scale(candidate: Candidate, trace: Trace) -> bool:
    """Return whether a CHAdeMO vehicle gives its state of charge as a share of another number than 100."""
    spec = candidate.spec
    if "chademo" not in spec.protocol.services or "VehicleLimits" not in spec.protocol.database:
        return False
    statistics = trace.ids.get(spec.protocol.database.addresses["VehicleLimits"] + candidate.id_offset)
    if statistics is None:
        return False
    _, _, data = statistics.last_frames[-1]
    return bool(queries.decoded(spec.protocol.database["VehicleLimits"], data).get("SocReference", 100) != 100)


def _decode_sample(decoder: ReadingsDecoder, trace: Trace) -> tuple[set[int], dict[str, list[float]]]:
    """Return the addresses that the decoder takes for the battery's, and the values of the readings with a range."""
    frames = [frame for address, ids in trace.ids.items() if decoder.listens_to(address) for frame in ids.sample]
    frames.sort(key=itemgetter(0))
    addresses = set()
    values = defaultdict(list)
    for time_us, address, data in frames:
        if not decoder.feed_data(address, data, time_us):
            continue
        addresses.add(address)
        for name in filter(possible_range, decoder.take_changed()):
            sent = decoder.latest(name, time_us)
            if sent is not None and not is_placeholder(name, sent):
                values[name].append(sent.value)
    return addresses, values


def _usual_messages(candidate: Candidate, decoder: ReadingsDecoder) -> list[str]:
    """Return the single-frame messages that every battery sends, whatever its size and its state."""
    series = {carrier.message for name, carriers in decoder.carriers.items() if "[" in name for carrier in carriers}
    others = {carrier.message for name, carriers in decoder.carriers.items() if "[" not in name for carrier in carriers}
    names = []
    for message in candidate.wire_messages:
        is_regular = message.period_us or (message.trigger == "reply" and message.name in others)
        holds_only_cells = message.name in series and message.name not in others
        if is_regular and not holds_only_cells and not message.uses_j1939_transport:
            names.append(message.name)
    return names


def _are_within(one: float, other: float, factor: float) -> bool:
    return one <= factor * other and other <= factor * one
