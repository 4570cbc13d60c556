"""This module goes through the battery's messages, and lists the sources of every reading."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

from cantools.database import Signal

from bmsnode.expression import Expression
from bmsnode.expression.codegen import variable_node
from bmsnode.protocols.decoder import terms
from bmsnode.protocols.decoder.bits import SignalBits
from bmsnode.protocols.decoder.flags import FlagField, condition_field, flag_fields
from bmsnode.protocols.decoder.numbers import NumberDecoder, number_decoder
from bmsnode.protocols.decoder.pages import MessageStore
from bmsnode.protocols.decoder.sources import (
    EXPIRY_PERIODS,
    Activity,
    FieldSource,
    FlagSource,
    NumberSource,
    Origin,
    PresenceSource,
)
from bmsnode.protocols.decoder.truth_table import tabulate
from bmsnode.protocols.engine.compiled_profile import CompiledProfile
from bmsnode.protocols.engine.wire import WireMessage

# If no signal carries the first reading, the second reading is what the DUT takes for it.
_STAND_INS = {"charge_limit_a": "charge_available_a", "discharge_limit_a": "discharge_available_a"}
_MAX_CACHED_PROFILES = 4
_MAX_CACHED_SIGNALS = 4096


class _SignalAnalysis:
    """The analysis works out what the signals of one profile mean. It keeps the results, which no frame changes."""

    def __init__(self, profile: CompiledProfile) -> None:
        self.boolean_variables = profile.boolean_variables()
        pack = profile.scope.pack
        term_builder = terms.TermBuilder(pack.cells, pack.sensors, profile.requirements.aliases)
        self.term_of = lru_cache(_MAX_CACHED_SIGNALS)(term_builder.build)
        self.decoders_of = lru_cache(_MAX_CACHED_SIGNALS)(self._find_decoders)

    def _find_decoders(
        self, signal: Signal, expression: Expression, reports_changes: bool
    ) -> Sequence[NumberDecoder | FlagField]:
        """Return the decoder of the signal's number, or else the signal's fields of flags."""
        term = self.term_of(expression)
        if _is_number_of_cells(expression):
            term = variable_node("cells")  # Anywhere else, `cells` counts as a constant.
        decoder = number_decoder(signal, term)
        if decoder is not None:
            return [decoder]
        return flag_fields(signal, expression, term, self.boolean_variables, reports_changes=reports_changes)


@lru_cache(_MAX_CACHED_PROFILES)
def _analysis_of(profile: CompiledProfile) -> _SignalAnalysis:
    """Return the profile's analysis. The test cases of a suite share it, although each has a decoder of its own."""
    return _SignalAnalysis(profile)


class Catalogue:
    """The catalogue holds the stores of the battery's messages, and the sources that read those stores."""

    def __init__(
        self, messages: Iterable[WireMessage], profile: CompiledProfile, id_offset: int, activity: Activity
    ) -> None:
        self.stores: list[MessageStore] = []
        # These are the periods of the messages that a healthy battery broadcasts.
        self.periods_us: list[int] = []
        self.number_sources: dict[str, list[NumberSource]] = defaultdict(list)
        self.flag_sources: list[FlagSource] = []

        self._id_offset = id_offset
        self._activity = activity
        self._analysis = _analysis_of(profile)

        for message in messages:
            self._add_message(message)
        for name, sources in self.number_sources.items():
            # A derived signal, such as `charge_limit_v / cells`, is not where a DUT looks for the reading.
            self.number_sources[name] = [source for source in sources if source.decoder.is_direct] or sources
        for name, stand_in in _STAND_INS.items():
            if name not in self.number_sources and stand_in in self.number_sources:
                self.number_sources[name] = self.number_sources[stand_in]

    def _add_message(self, message: WireMessage) -> None:
        analysis = self._analysis
        alarm_condition = None
        if message.condition is not None:
            table = tabulate(analysis.term_of(message.condition), analysis.boolean_variables)
            if table is not None and not any(table.results):
                return  # The battery never sends the message.
            if table is not None and _needs_an_alarm(condition_field(table)):
                alarm_condition = condition_field(table)

        store = MessageStore(message, self._id_offset, analysis.term_of)
        self.stores.append(store)
        origin = _origin_of(message, needs_an_alarm=alarm_condition is not None)
        if alarm_condition is None:
            if message.period_us:
                self.periods_us.append(message.period_us)
        elif message.period_us:
            self.flag_sources.append(PresenceSource(origin, store, alarm_condition, self._activity))
        else:
            return  # Without a period, nothing on the bus shows when the alarm has ended.

        for page in store.pages:
            for signal, expression in page.expressions.items():
                for decoder in analysis.decoders_of(signal, expression, origin.reports_changes):
                    bits = SignalBits(signal)
                    if isinstance(decoder, NumberDecoder):
                        self.number_sources[decoder.reading].append(NumberSource(origin, page, bits, decoder))
                    else:
                        self.flag_sources.append(FieldSource(origin, page, bits, decoder))


def _is_number_of_cells(expression: Expression) -> bool:
    return isinstance(expression.tree, ast.Attribute) and list(expression.names) == ["cells"]


def _needs_an_alarm(condition: FlagField) -> bool:
    """Return whether a `while` condition holds only while a fault or a warning is active."""
    meaning = condition.meaning(raw=True)
    return meaning is not None and bool(meaning.group)


def _origin_of(message: WireMessage, *, needs_an_alarm: bool) -> Origin:
    sweep_us = message.period_us * len(message.pages)
    lifetime_us = None
    if needs_an_alarm:
        lifetime_us = EXPIRY_PERIODS * sweep_us
    condition_names = message.condition.names if message.condition else {}
    return Origin(
        message=message.name,
        period_us=sweep_us or None,
        reports_changes=message.trigger == "fault",
        is_part_of_session=any(name.startswith("session.") for name in condition_names),
        lifetime_us=lifetime_us,
    )
