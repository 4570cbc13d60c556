"""This module defines the sources of a reading. A source reads one signal from the latest payload of one page."""

from functools import lru_cache
from typing import NamedTuple

from bmsnode.protocols.decoder.bits import SignalBits
from bmsnode.protocols.decoder.flags import FlagField
from bmsnode.protocols.decoder.meanings import Meaning
from bmsnode.protocols.decoder.numbers import Number, NumberDecoder
from bmsnode.protocols.decoder.pages import MessageStore, PageStore, Payload

# A message that is sent only while an alarm holds has ended when it has been missing for this many periods.
EXPIRY_PERIODS = 5
_CACHED_NUMBERS = 32


class Origin(NamedTuple):
    """The origin describes the message of a source."""

    message: str
    period_us: int | None  # the time of a sweep through all pages, or None if the message is not periodic
    reports_changes: bool  # whether the message is sent only when a fault trips or clears
    is_part_of_session: bool  # whether a charging session sends the message only in some of its states
    lifetime_us: int | None  # the time after which a payload has expired, if the message needs an alarm


class NumberSample(NamedTuple):
    """This is what one signal last said about a number."""

    number: Number | None  # None for a value such as "not available"
    time_us: int
    origin: Origin


class FlagSample(NamedTuple):
    """This is what one field last said."""

    meaning: Meaning | None  # None for a raw value that the profile gives no meaning
    time_us: int
    origin: Origin
    field: FlagField


class _SignalSource:
    """This is the base of the sources that read a signal."""

    def __init__(self, origin: Origin, page: PageStore, bits: SignalBits) -> None:
        self.origin = origin
        self.page = page
        self.bits = bits

    def _payload(self, now_us: int) -> Payload | None:
        """Return the latest payload that holds the signal, or None if there is none or if it has expired."""
        payload = self.page.latest(self.bits.end_byte)
        lifetime_us = self.origin.lifetime_us
        if payload is not None and lifetime_us is not None and now_us - payload.time_us > lifetime_us:
            return None
        return payload


class NumberSource(_SignalSource):
    """This source reads a number."""

    def __init__(self, origin: Origin, page: PageStore, bits: SignalBits, decoder: NumberDecoder) -> None:
        super().__init__(origin, page, bits)
        self.decoder = decoder
        # A signal mostly moves between a few values, so the last results are kept.
        self._decode = lru_cache(maxsize=_CACHED_NUMBERS)(decoder.decode)

    def sample(self, now_us: int) -> NumberSample | None:
        payload = self._payload(now_us)
        if payload is None:
            return None
        return NumberSample(self._decode(self.bits.read(payload.data)), payload.time_us, self.origin)


class FieldSource(_SignalSource):
    """This source reads a field of flags."""

    def __init__(self, origin: Origin, page: PageStore, bits: SignalBits, field: FlagField) -> None:
        super().__init__(origin, page, bits)
        self.field = field

    def sample(self, now_us: int) -> FlagSample | None:
        payload = self._payload(now_us)
        if payload is None:
            return None
        meaning = self.field.meaning(self.bits.read(payload.data))
        return FlagSample(meaning, payload.time_us, self.origin, self.field)


class Activity:
    """These are the times of the first and the last frame of the battery. Both are None until it has sent a frame."""

    __slots__ = ("first_frame_us", "last_frame_us")

    def __init__(self) -> None:
        self.first_frame_us: int | None = None
        self.last_frame_us: int | None = None

    def note_frame(self, time_us: int) -> None:
        if self.first_frame_us is None:
            self.first_frame_us = time_us
        self.last_frame_us = time_us


class PresenceSource:
    """This source stands for a message that is sent only while an alarm holds. Its absence says that none holds."""

    def __init__(self, origin: Origin, store: MessageStore, field: FlagField, activity: Activity) -> None:
        self.origin = origin
        self.field = field
        self._store = store
        self._activity = activity
        self._lifetime_us = EXPIRY_PERIODS * store.message.period_us

    def sample(self, now_us: int) -> FlagSample | None:
        first_frame_us = self._activity.first_frame_us
        last_frame_us = self._activity.last_frame_us
        if first_frame_us is None or last_frame_us is None:
            return None

        last_payload_us = self._store.last_payload_us
        if last_payload_us is not None and now_us - last_payload_us <= self._lifetime_us:
            return FlagSample(self.field.meaning(raw=True), last_payload_us, self.origin, self.field)
        if now_us - first_frame_us <= self._lifetime_us:
            return None  # The message may still come.
        return FlagSample(self.field.meaning(raw=False), last_frame_us, self.origin, self.field)


FlagSource = FieldSource | PresenceSource
