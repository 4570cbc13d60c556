"""This module finds the batteries in a recording, each with its protocol and its address."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from bmsnode.errors import InputError
from bmsnode.files.document import Document
from bmsnode.protocols.address import format_id
from bmsnode.tools.analyze.candidates import Candidate, bundled_candidates, chosen_candidates
from bmsnode.tools.analyze.fit import Fit, measure_fit
from bmsnode.tools.analyze.recording import RecordedLog, Trace
from bmsnode.tools.name_list import name_some

_MAX_LISTED_IDS = 60
# In NMEA 2000 and RV-C, one address can report several batteries. This signal tells them apart.
_INSTANCE_SIGNAL = "Instance"
_PROTOCOLS_WITH_INSTANCES = ("nmea2000", "rv-c")
_FAST_PACKET_HEADER_BYTES = 2
_FAST_PACKET_INDEX_MASK = 0x1F

# A proposer gives the candidates for some recorded addresses.
Proposer = Callable[[Collection[int]], Iterable[Candidate]]


@dataclass(eq=False)
class Match:
    """A match is one battery in a recording."""

    fit: Fit
    evidence: str
    # These other protocols fit the same frames, and nothing in the recording rules them out.
    rivals: list[Fit] = field(default_factory=list)
    instance: int | None = None  # This is set only if the address reports several batteries.

    def instance_in(self, address: int, data: bytes) -> int | None:
        """Return the instance that a frame names, or None if the frame names none."""
        message = self.fit.seen_messages.get(address)
        if message is None or not message.pages or not data:
            return None
        places = [signal.start // 8 for signal in message.pages[0].expressions if signal.name == _INSTANCE_SIGNAL]
        if not places:
            return None
        place = places[0]
        if message.new_reassembler:
            # Without its first frame, the rest of a fast packet is ignored.
            if data[0] & _FAST_PACKET_INDEX_MASK:
                return None
            place += _FAST_PACKET_HEADER_BYTES
        return next(iter(data[place:]), None)


def recognise(recording: RecordedLog, config: Document, flags: Mapping[str, Any]) -> list[Match]:
    """Return the batteries in a recording. Raise InputError if there is none."""
    protocol_is_chosen = "protocol" in flags or config.has("protocol") or config.has("nodes")
    propose: Proposer = bundled_candidates
    if protocol_is_chosen:
        propose = partial(chosen_candidates, config=config, flags=flags)
    matches = []
    for trace in recording.traces.values():
        matches += _choose(_convincing_fits(trace, propose))

    if protocol_is_chosen:
        matches = matches or _as_configured(recording, config, flags)
    elif config.data:
        matches = [_with_config(match, config) for match in matches]
    if not matches:
        remedy = "For a battery with its own DBC, draft a profile with `bmsnode profile new`, and give it to --protocol"
        if names := _protocols_with_most_ids(recording):
            remedy = (
                f"The IDs are those of {', '.join(names)}, but the values or the set of messages are unusual. "
                f"Give one of these to --protocol to use it all the same. {remedy}"
            )
        raise InputError(f"{recording.path}: no bundled protocol fits this log. {remedy}.\n{list_ids(recording)}")
    return [single for match in matches for single in _split_by_instance(match)]


def _protocols_with_most_ids(recording: RecordedLog) -> list[str]:
    names = set()
    for trace in recording.traces.values():
        for candidate in bundled_candidates(trace.ids):
            if not candidate.has_offset and measure_fit(candidate, trace).has_most_ids:
                names.add(candidate.protocol)
    return sorted(names)


def list_ids(recording: RecordedLog) -> str:
    """Return a line for each channel, with the IDs on that channel."""
    lines = []
    for trace in recording.traces.values():
        heading = "The IDs are"
        if len(recording.traces) > 1:
            heading = f"The IDs on channel {trace.channel} are"
        lines.append(f"{heading}: {format_ids(trace.ids)}")
    return "\n".join(lines)


def format_ids(addresses: Iterable[int]) -> str:
    return name_some(map(format_id, sorted(addresses)), max_names=_MAX_LISTED_IDS, separator=" ")


def _convincing_fits(trace: Trace, propose: Proposer) -> list[Fit]:
    """Return the fits at the protocols' own addresses, and those at an offset among the IDs that are still unclear."""
    fits = [measure_fit(candidate, trace) for candidate in propose(trace.ids) if not candidate.has_offset]
    fits = [fit for fit in fits if fit.is_convincing]
    explained = {address for fit in fits if fit.is_exact for address in fit.known_addresses}
    unclear = trace.ids.keys() - explained
    offset_fits = [measure_fit(candidate, trace) for candidate in propose(unclear) if candidate.has_offset]
    return fits + [fit for fit in offset_fits if fit.is_convincing]


def _choose(fits: list[Fit]) -> list[Match]:
    """Return a match for each group of fits that claim the same frames."""
    matches = []
    fits = sorted(fits, key=_rank, reverse=True)
    while fits:
        best, *others = fits
        overlapping = [fit for fit in others if fit.battery_addresses & best.battery_addresses]
        fits = [fit for fit in others if fit not in overlapping]
        rivals = [fit for fit in overlapping if _is_rival(fit, best)]
        matches.append(Match(best, _describe_evidence(best), rivals))
    return sorted(matches, key=lambda match: min(match.fit.battery_addresses))


def _rank(fit: Fit) -> tuple[int, ...]:
    """Return a key that is higher for a better fit."""
    is_named = bool(fit.maker_name) and not fit.candidate.has_offset
    return (is_named, len(fit.known_addresses), -len(fit.missing_messages), fit.has_exact_lengths)


def _is_rival(fit: Fit, best: Fit) -> bool:
    """Return whether the recording leaves it open which of two fits is right."""
    if fit.candidate.protocol == best.candidate.protocol or fit.candidate.id_offset != best.candidate.id_offset:
        return False
    if best.maker_name and not fit.maker_name:
        return False
    if fit.known_addresses == best.known_addresses:
        return fit.is_exact or not best.is_exact
    if not fit.known_addresses < best.known_addresses:
        return True
    # Other makers add IDs of a related protocol. So more IDs prove little if more of the usual IDs are missing too.
    is_related = 2 * len(fit.battery_addresses) > len(best.battery_addresses)
    return is_related and not best.maker_name and len(fit.missing_messages) < len(best.missing_messages)


def _describe_evidence(fit: Fit) -> str:
    facts = [f"the log has its IDs {format_ids(fit.battery_addresses)}"]
    if fit.has_exact_lengths:
        facts.append("their lengths are right")
    if fit.impossible_readings:
        facts.append(f"the values are a battery's except for {', '.join(sorted(fit.impossible_readings))}")
    else:
        facts.append("the values are a battery's")
    if fit.maker_name:
        facts.append(f"it calls itself {fit.maker_name}")
    return "; ".join(facts)


def _as_configured(recording: RecordedLog, config: Document, flags: Mapping[str, Any]) -> list[Match]:
    """Take the user's word for a protocol that fits too little to be recognised. Raise InputError if it cannot fit."""
    fits = [_best_chosen_fit(trace, config, flags) for trace in recording.traces.values()]
    best = max(fits, key=lambda fit: (fit.is_mostly_possible, len(fit.battery_addresses)))
    if best.is_mostly_possible:
        return [Match(best, f"{_describe_evidence(best)}. That alone would not identify the protocol")]

    problem = "none of its battery's IDs is in the log"
    if best.battery_addresses:
        problem = f"it gives impossible values for {', '.join(sorted(best.impossible_readings))}"
    raise InputError(
        f"{recording.path}: the protocol {best.candidate.protocol} does not fit, because {problem}. "
        f"Check the protocol and its address, or leave it out to have it recognised.\n{list_ids(recording)}"
    )


def _best_chosen_fit(trace: Trace, config: Document, flags: Mapping[str, Any]) -> Fit:
    candidates = [candidate for candidate in chosen_candidates(trace.ids, config, flags) if not candidate.has_offset]
    return max((measure_fit(candidate, trace) for candidate in candidates), key=lambda fit: len(fit.battery_addresses))


def _with_config(match: Match, config: Document) -> Match:
    """Return the match under a configuration that does not name the protocol."""

    def configured(fit: Fit) -> Fit:
        old = fit.candidate
        flags = {key: value for key, value in old.flags.items() if not config.has(key)}
        return measure_fit(Candidate(old.protocol, config, flags, old.address), fit.trace)

    return replace(match, fit=configured(match.fit), rivals=[configured(rival) for rival in match.rivals])


def _split_by_instance(match: Match) -> list[Match]:
    if match.fit.candidate.protocol not in _PROTOCOLS_WITH_INSTANCES:
        return [match]
    frames = [frame for address in match.fit.seen_messages for frame in match.fit.trace.ids[address].sample]
    named = {match.instance_in(address, data) for _, address, data in frames}
    instances = sorted(instance for instance in named if instance is not None)
    if len(instances) < 2:
        return [match]
    return [replace(match, instance=instance) for instance in instances]
