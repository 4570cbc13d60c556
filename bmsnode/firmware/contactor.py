"""This module controls the main contactor, which connects the pack to the DC link.

The contactor closes only after a precharge has brought the link near to the pack's voltage. After the contactor has
opened, the link voltage must fall. A link that stays up means that the contacts are welded.
"""

PRECHARGE_DONE_RATIO = 0.9  # The precharge is done when the link reaches this share of the pack's voltage.
PRECHARGE_TIMEOUT_TICKS = 50
LINK_DOWN_RATIO = 0.5  # After opening, the link must fall to this share of the pack's voltage.
LINK_DOWN_TIMEOUT_TICKS = 10


class Contactor:
    """This state machine precharges and closes the contactor, and supervises the link while the contactor is open."""

    def __init__(self, *, wanted: bool) -> None:
        # The configuration or a command has asked for the contactor to be closed.
        self.wanted = wanted
        self.closed = False
        self.precharging = False
        self.precharge_overdue = False
        # The link voltage has not fallen in time after the contactor opened.
        self.link_stays_up = False
        # Another pack holds the link up, so the link voltage says nothing about a weld.
        self.link_is_shared = False
        # This counts the ticks of the precharge, or the ticks since the contactor opened.
        self._ticks = 0

    def request(self, *, closed: bool) -> None:
        """Ask for the contactor to close or to open. A repeated request restarts neither a precharge nor a timeout."""
        if closed == self.wanted:
            return
        self.wanted = closed
        self.closed = False
        self.precharging = False
        self.precharge_overdue = False
        self.link_stays_up = False
        self._ticks = 0

    def supervise(self, link_v: float, pack_v: float) -> None:
        """Compare the link voltage with the pack's voltage. Call this in each tick while the contactor is open."""
        if self.wanted:
            if self.precharging:
                self._ticks += 1
            else:
                self._ticks = 0
            self.closed = self.precharging and link_v >= PRECHARGE_DONE_RATIO * pack_v
            self.precharge_overdue = not self.closed and self._ticks >= PRECHARGE_TIMEOUT_TICKS
        else:
            if self.link_is_shared:
                self._ticks = 0
            else:
                self._ticks += 1
            link_is_up = pack_v > 0 and link_v > LINK_DOWN_RATIO * pack_v
            self.link_stays_up = link_is_up and self._ticks > LINK_DOWN_TIMEOUT_TICKS

    def switch_precharge(self, *, allowed: bool) -> None:
        """Switch the precharge path on if it is allowed and the contactor is waiting to close, and off otherwise."""
        self.precharging = allowed and self.wanted and not self.closed
