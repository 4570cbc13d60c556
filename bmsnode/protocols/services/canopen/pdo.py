"""This module decides when a transmit process data object (TPDO) goes out, and what it carries.

A TPDO is active while the device is Operational, its COB-ID is valid and it maps at least one object. Its transmission
type then decides when it is sent:

- Type 0 is synchronous and acyclic. The TPDO goes out at a SYNC if its data has changed.
- Types 1 to 240 are synchronous and cyclic. The TPDO goes out at every n-th SYNC.
- Types 254 and 255 are event-driven. The only event is the event timer, and the inhibit time is the shortest period.
"""

from bmsnode.protocols.address import LAST_STANDARD_ID
from bmsnode.protocols.service import Host
from bmsnode.protocols.services.canopen.dictionary import (
    COB_ID_INVALID,
    PDO_COB_ID,
    PDO_EVENT_TIMER,
    PDO_INHIBIT_TIME,
    PDO_TRANSMISSION_TYPE,
    TPDO_COMMUNICATION,
    TPDO_MAPPING,
    ObjectDictionary,
)
from bmsnode.ticks import MS_US, NEVER_US, next_period_us

_ACYCLIC_SYNCHRONOUS_TYPE = 0
_LAST_SYNCHRONOUS_TYPE = 240
_INHIBIT_TIME_UNIT_US = 100


class Tpdo:
    """A TPDO sends the objects that its mapping record lists. The device calls `run` when `due_us` has come."""

    def __init__(self, host: Host, dictionary: ObjectDictionary, number: int) -> None:
        """Create an inactive TPDO, whose number is counted from 0."""
        self.name = f"TPDO{number + 1}"
        self.communication_index = TPDO_COMMUNICATION + number
        self._mapping_index = TPDO_MAPPING + number
        self._host = host
        self._dictionary = dictionary
        self.restart(operational=False)

    @property
    def can_id(self) -> int:
        return self._parameter(PDO_COB_ID) & LAST_STANDARD_ID

    def restart(self, operational: bool) -> None:
        """Load the TPDO's parameters from the dictionary, and restart its event timer and its SYNC counter."""
        self._mapped_objects = self._dictionary.mapped_objects(self._mapping_index, self._dictionary.values)
        is_enabled = not self._parameter(PDO_COB_ID) & COB_ID_INVALID
        self._is_active = operational and is_enabled and bool(self._mapped_objects)
        self._sync_count = 0
        self._last_sync_data = b""

        self._period_us = self._wanted_period_us()
        if self._is_active and self._period_us:
            self.due_us = self._host.now_us + self._period_us
        else:
            self.due_us = NEVER_US

    def own_period_us(self) -> int:
        """Return the period that the dictionary gives the TPDO, or 0 if no event timer sends the TPDO."""
        event_timer_us = self._parameter(PDO_EVENT_TIMER) * MS_US
        inhibit_time_us = self._parameter(PDO_INHIBIT_TIME) * _INHIBIT_TIME_UNIT_US
        is_event_driven = self._parameter(PDO_TRANSMISSION_TYPE) > _LAST_SYNCHRONOUS_TYPE
        if is_event_driven and event_timer_us:
            return max(event_timer_us, inhibit_time_us)
        return 0

    def update_period(self) -> None:
        """Follow a change of the input `message.NAME.period_ms`. The new period counts from the last frame."""
        period_us = self._wanted_period_us()
        if self.due_us != NEVER_US:
            self.due_us = next_period_us(self.due_us - self._period_us, period_us, self._host.now_us)
        self._period_us = period_us

    def run(self) -> None:
        """Send the TPDO, because its event timer has expired."""
        self.due_us += self._period_us
        self._host.transmitter.send(self.name, self.can_id, self._read_data())

    def on_sync(self) -> None:
        """Count a SYNC, and send the TPDO if its transmission type says so."""
        transmission_type = self._parameter(PDO_TRANSMISSION_TYPE)
        if not self._is_active or transmission_type > _LAST_SYNCHRONOUS_TYPE:
            return
        self._sync_count += 1
        data = self._read_data()
        if transmission_type == _ACYCLIC_SYNCHRONOUS_TYPE:
            is_due = data != self._last_sync_data
        else:
            is_due = self._sync_count % transmission_type == 0
        if is_due:
            self._last_sync_data = data
            self._host.transmitter.send(self.name, self.can_id, data)

    def _wanted_period_us(self) -> int:
        own_period_us = self.own_period_us()
        if not own_period_us:
            return 0
        return self._host.transmitter.periods_us.get(self.name, own_period_us)

    def _read_data(self) -> bytes:
        return b"".join(map(self._dictionary.read, self._mapped_objects))

    def _parameter(self, sub_index: int) -> int:
        """Return an entry of the TPDO's communication record."""
        return self._dictionary.values[self.communication_index, sub_index]
