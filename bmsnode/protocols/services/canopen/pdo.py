"""One transmit PDO: when it goes out, and what it carries."""

from bmsnode.protocols.address import LAST_STANDARD_ID
from bmsnode.protocols.service import Host
from bmsnode.protocols.services.canopen.dictionary import INVALID, TPDO_COMMUNICATION, TPDO_MAPPING, Dictionary
from bmsnode.ticks import MS_US, NEVER_US

_COB_ID, _TYPE, _INHIBIT, _EVENT_TIMER = 1, 2, 3, 5
_LAST_SYNCHRONOUS_TYPE = 240
_INHIBIT_UNIT_US = 100


class Tpdo:
    def __init__(self, host: Host, dictionary: Dictionary, number: int) -> None:
        self.name = f"TPDO{number + 1}"
        self.index = TPDO_COMMUNICATION + number
        self._mapping = TPDO_MAPPING + number
        self._host = host
        self._dictionary = dictionary
        self.restart(operational=False)

    @property
    def cob_id(self) -> int:
        return self._parameter(_COB_ID) & LAST_STANDARD_ID

    def restart(self, operational: bool) -> None:
        """Takes in its parameters, and starts counting time and SYNCs afresh."""
        self._mapped = self._dictionary.mapped(self._mapping, self._dictionary.values)
        self._active = operational and bool(self._mapped) and not self._parameter(_COB_ID) & INVALID
        self._syncs = 0
        self._last_data = b""
        self._period_us = max(self._parameter(_EVENT_TIMER) * MS_US, self._parameter(_INHIBIT) * _INHIBIT_UNIT_US)
        timed = self._parameter(_TYPE) > _LAST_SYNCHRONOUS_TYPE and self._parameter(_EVENT_TIMER)
        self.due_us = self._host.now_us + self._period_us if self._active and timed else NEVER_US

    def run(self) -> None:
        self.due_us += self._period_us
        self._host.transmitter.send(self.name, self.cob_id, self._data())

    def sync(self) -> None:
        every = self._parameter(_TYPE)
        if not self._active or every > _LAST_SYNCHRONOUS_TYPE:
            return
        self._syncs += 1
        data = self._data()
        is_due = self._syncs % every == 0 if every else data != self._last_data  # type 0: only after a change
        if is_due:
            self._last_data = data
            self._host.transmitter.send(self.name, self.cob_id, data)

    def _data(self) -> bytes:
        return b"".join(map(self._dictionary.read, self._mapped))

    def _parameter(self, sub: int) -> int:
        return self._dictionary.values[self.index, sub]
