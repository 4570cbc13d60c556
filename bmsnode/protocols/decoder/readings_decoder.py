"""This module holds the decoder's public class. The package's docstring explains how the decoder works."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import can

from bmsnode.protocols.address import EXTENDED, ID_BITS
from bmsnode.protocols.decoder.catalogue import Catalogue
from bmsnode.protocols.decoder.choice import (
    SentValue,
    choose_alarm,
    choose_flag,
    choose_number,
    flag_values,
    is_overdue,
)
from bmsnode.protocols.decoder.meanings import ALL_FAULTS, DIRECTIONS
from bmsnode.protocols.decoder.pages import PageStore
from bmsnode.protocols.decoder.router import Router
from bmsnode.protocols.decoder.sources import (
    Activity,
    FlagSample,
    FlagSource,
    NumberSample,
    NumberSource,
    PresenceSource,
)
from bmsnode.protocols.decoder.terms import FAULT
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.protocol import LoadedProtocol


class Carrier(NamedTuple):
    """A carrier is a message from which a reading can be decoded."""

    message: str
    # For a message with pages, this is the time of a whole sweep. It is None if only a request or an event sends it.
    period_us: int | None


class Span(NamedTuple):
    """These are the values that the signals of one number can hold."""

    # Every signal holds this range.
    lowest: float
    highest: float
    finest_step: float
    coarsest_step: float


class ReadingsDecoder:
    """The decoder is fed with the frames of a bus in order of time, and knows what one battery has last sent.

    Readings have their full names, such as `charge_limit_a`, `cell_v[3]` and `fault.over_temperature`.

    Attributes:
        carriers: The messages that carry each reading. A reading that cannot be decoded has no entry.
        alarm_groups: For each alarm that names faults or warnings, the full names of those that can raise the alarm.
        shortest_period_us: The shortest period among the broadcasts of a healthy battery, or None if it only answers.
    """

    def __init__(self, protocol: LoadedProtocol, compiled_profile: CompiledProfile, id_offset: int = 0) -> None:
        self._activity = Activity()
        catalogue = Catalogue(protocol.describe_wire(compiled_profile), compiled_profile, id_offset, self._activity)
        peer_addresses = [rules.address for rules in compiled_profile.incoming]
        self._router = Router(catalogue.stores, id_offset, peer_addresses)
        self.shortest_period_us = min(catalogue.periods_us, default=None)

        self._number_sources = dict(catalogue.number_sources)
        self._spans = {name: _span_of(sources) for name, sources in self._number_sources.items()}
        self._fault_alarm_sources = [source for source in catalogue.flag_sources if source.field.has_fault_alarm]
        self._flag_sources: dict[str, list[FlagSource]] = defaultdict(list)
        naming_sources: dict[str, list[FlagSource]] = defaultdict(list)
        for source in catalogue.flag_sources:
            for name in source.field.readings:
                # A battery that has never had a fault sends no report, so a report alone does not carry `faulted`.
                if name != "faulted" or not source.origin.reports_changes:
                    self._flag_sources[name].append(source)
            for name in sorted(source.field.named_alarms):
                naming_sources[name].append(source)
        # A fault is carried only if an alarm names it. Any signal that can rule the fault out then helps to decode it.
        self._alarm_sources = {
            name: [source for source in catalogue.flag_sources if name in source.field.covered_alarms]
            for name in naming_sources
        }

        meanings = [meaning for source in catalogue.flag_sources for meaning in source.field.meanings.values()]
        self.alarm_groups = list(dict.fromkeys(meaning.named for meaning in meanings if meaning.named))

        self.carriers: Mapping[str, list[Carrier]] = {
            name: _carriers_of(sources)
            for sources_by_name in (self._number_sources, self._flag_sources, naming_sources)
            for name, sources in sources_by_name.items()
        }

        # A test asks for the same readings on every tick. Unless a value can expire, only a frame changes the answer.
        all_sources = [*catalogue.flag_sources, *chain.from_iterable(self._number_sources.values())]
        self._values_can_expire = any(source.origin.lifetime_us is not None for source in all_sources)
        self._answers: dict[str, SentValue | None] = {}

    @property
    def last_frame_us(self) -> int | None:
        """Return the time of the battery's last frame, whether or not that frame could be decoded."""
        return self._activity.last_frame_us

    def span(self, name: str) -> Span | None:
        """Return the range and the steps of a carried number, or None for any other reading."""
        return self._spans.get(name)

    def source_of(self, name: str) -> str:
        """Return the reading that the signals really hold, as `charge_available_a` may stand in for a limit."""
        if name in self._number_sources:
            return self._number_sources[name][0].decoder.reading
        return name

    def ends_by_absence(self, name: str) -> bool:
        """Return whether the end of an alarm shows only in that its messages stop."""
        sources = self._alarm_sources.get(name) or self._flag_sources.get(name, [])
        return bool(sources) and all(source.origin.lifetime_us is not None for source in sources)

    def listens_to(self, address: int) -> bool:
        """Return whether a frame with this address can concern the decoder."""
        return bool(self._router.routes.of(address))

    def feed(self, frame: can.Message, time_us: int) -> bool:
        """Take the next frame of the bus, and return whether the frame is one of the battery's."""
        if frame.is_remote_frame or frame.is_error_frame:
            return False
        return self.feed_data(frame.arbitration_id | (frame.is_extended_id * EXTENDED), bytes(frame.data), time_us)

    def feed_data(self, address: int, data: bytes, time_us: int) -> bool:
        """Take the address and the data of the next frame, and return whether the frame is one of the battery's."""
        routes = self._router.routes.of(address)
        if not routes or not routes[0](address & ID_BITS, data, time_us):
            return False
        self._activity.note_frame(time_us)
        self._answers.clear()
        return True

    def feed_payload(self, message: str, can_id: int, payload: bytes, time_us: int) -> None:
        """Take a whole payload of the named message, as it was before any transport split it into frames."""
        self._router.store_payload(message, can_id, payload, time_us)
        self._activity.note_frame(time_us)
        self._answers.clear()

    def take_changed(self) -> set[str]:
        """Return the readings whose bits have changed since the last call. A decoder can have only one such caller.

        A reading can also change without a new payload, when one of its sources expires or becomes overdue.
        """
        names: set[str] = set()
        for page, masks in self._masks_by_page.items():
            if page.has_changed:
                changed_bits = page.take_changed_bits()
                names.update([name for name, mask in masks.items() if mask & changed_bits])
        return names

    @cached_property
    def _masks_by_page(self) -> dict[PageStore, dict[str, int]]:
        """For each page, these are the bits on which each reading depends."""
        masks: dict[PageStore, dict[str, int]] = defaultdict(lambda: defaultdict(int))
        for sources_by_name in (self._number_sources, self._flag_sources, self._alarm_sources):
            for name, sources in sources_by_name.items():
                for source in sources:
                    if name in self.carriers and not isinstance(source, PresenceSource):
                        masks[source.page][name] |= source.bits.payload_mask
        return masks

    def latest(self, name: str, now_us: int) -> SentValue | None:
        """Return the reading as the frames last gave it.

        Return None if no frame has carried the reading yet, or if the last frames leave its value open. That is so for
        "not available", and for a fault that a more severe fault hides.
        """
        if self._values_can_expire or name not in self._answers:
            self._answers[name] = self._decode(name, now_us)
        return self._answers[name]

    def _decode(self, name: str, now_us: int) -> SentValue | None:
        if name in self._number_sources:
            return choose_number(self._number_samples(name, now_us))
        if name in self._alarm_sources:
            return self._latest_alarm(name, now_us)
        return choose_flag(name, self._flag_samples(self._flag_sources.get(name, ()), now_us))

    def is_disputed(self, name: str, now_us: int) -> bool:
        """Return whether two signals give different values for a flag, such as `charge_enabled`."""
        samples = self._flag_samples(self._flag_sources.get(name, ()), now_us)
        return len({sent.value for sent in flag_values(name, samples)}) > 1

    def last_carried_us(self, name: str, now_us: int) -> int | None:
        """Return the time of the frame from which `latest` takes the reading, even if that frame gives no value."""
        sent = self.latest(name, now_us)
        if sent is not None:
            return sent.time_us
        if name in self._number_sources:
            times_us = [sample.time_us for sample in self._number_samples(name, now_us)]
        else:
            sources = self._alarm_sources.get(name) or self._flag_sources.get(name, [])
            times_us = [sample.time_us for sample in self._flag_samples(sources, now_us)]
        return max(times_us, default=None)

    def raised_alarms(self, now_us: int) -> list[frozenset[str]]:
        """Return, for each fault alarm that is set on the wire, the faults that could have raised the alarm.

        The names are those of `fault.NAME`, without the prefix. Alarms with the same faults are listed once.
        """
        alarms: dict[frozenset[str], None] = {}
        for sample in self._flag_samples(self._fault_alarm_sources, now_us):
            meaning = sample.meaning
            if meaning is None or not meaning.group or not meaning.group <= ALL_FAULTS:
                continue
            if self._has_lapsed(sample, now_us):
                continue
            if sample.origin.reports_changes and self._are_all_ruled_out(meaning.group, now_us):
                continue
            alarms[frozenset(name.removeprefix(FAULT) for name in meaning.group)] = None
        return list(alarms)

    def _latest_alarm(self, name: str, now_us: int) -> SentValue | None:
        samples = self._flag_samples(self._alarm_sources[name], now_us)
        sent = choose_alarm(name, [sample for sample in samples if not self._has_lapsed(sample, now_us)])
        if name not in DIRECTIONS or (sent is not None and sent.value):
            return sent

        # A protocol may have one alarm for each direction of an over-current, and neither can rule it out alone.
        directions = [self.latest(direction, now_us) for direction in DIRECTIONS[name]]
        ruled_out = [direction for direction in directions if direction is not None and not direction.value]
        if sent is None and len(ruled_out) == len(directions):
            return min(ruled_out, key=lambda direction: direction.time_us)
        return sent

    def _has_lapsed(self, sample: FlagSample, now_us: int) -> bool:
        """Return whether the sample is an alarm from an earlier stage of a session, whose faults are reported anew."""
        if not sample.origin.is_part_of_session or sample.meaning is None or not sample.meaning.group:
            return False
        others = self._flag_samples(self._fault_alarm_sources, now_us)
        return any(is_overdue(sample, other.time_us) for other in others)

    def _are_all_ruled_out(self, names: Iterable[str], now_us: int) -> bool:
        values = [self.latest(name, now_us) for name in names]
        return all(sent is not None and not sent.value for sent in values)

    def _number_samples(self, name: str, now_us: int) -> list[NumberSample]:
        return [sample for source in self._number_sources[name] if (sample := source.sample(now_us)) is not None]

    def _flag_samples(self, sources: Iterable[FlagSource], now_us: int) -> list[FlagSample]:
        samples = [source.sample(now_us) for source in sources]
        return [sample for sample in samples if sample is not None]


def _span_of(sources: Iterable[NumberSource]) -> Span:
    decoders = [source.decoder for source in sources]
    steps = [decoder.resolution for decoder in decoders]
    lowest = max(decoder.lowest for decoder in decoders)
    highest = min(decoder.highest for decoder in decoders)
    return Span(lowest, highest, finest_step=min(steps), coarsest_step=max(steps))


def _carriers_of(sources: Iterable[NumberSource | FlagSource]) -> list[Carrier]:
    carriers = (Carrier(source.origin.message, source.origin.period_us) for source in sources)
    return list(dict.fromkeys(carriers))
