"""The main contactor. It closes only after a precharge, and the link must fall once it has opened."""

PRECHARGE_DONE = 0.9  # of the pack's voltage
PRECHARGE_TICKS = 50
LINK_DOWN = 0.5
LINK_DOWN_TICKS = 10


class Contactor:
    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted  # closed
        self.closed = self.precharging = False
        self.overdue = False  # the precharge is
        self.link_stays_up = False
        self.link_is_shared = False  # another pack holds it up, so it tells nothing of a weld
        self._ticks = 0  # of the precharge, or since it was opened

    def want(self, closed: bool) -> None:
        if closed != self.wanted:
            self.wanted, self._ticks = closed, 0
            self.closed = self.precharging = self.overdue = self.link_stays_up = False

    def watch(self, link_v: float, pack_v: float) -> None:
        """One tick, while it is not closed."""
        if self.wanted:
            self._ticks = self._ticks + 1 if self.precharging else 0
            self.closed = self.precharging and link_v >= PRECHARGE_DONE * pack_v
            self.overdue = not self.closed and self._ticks >= PRECHARGE_TICKS
        else:
            self._ticks = 0 if self.link_is_shared else self._ticks + 1
            self.link_stays_up = self._ticks > LINK_DOWN_TICKS and link_v > LINK_DOWN * pack_v > 0

    def precharge(self, allowed: bool) -> None:
        self.precharging = allowed and self.wanted and not self.closed
