"""Says what a scenario knows about the current of the device under test (DUT)."""

from bmsnode.errors import UndecidedError
from bmsnode.files.document import Document
from bmsnode.scenario.context import StepContext
from bmsnode.scenario.evidence import evidence, unmapped_current
from bmsnode.sim.node import Node
from bmsnode.ticks import SECOND_US

# A DC charger may deliver current only in these states of its session.
_STATES_WITH_CURRENT = ("request", "charge")


def session_forbids_current(node: Node) -> bool:
    """Return whether the node runs a DC charging session that is not in its charging phase."""
    return node.session is not None and node.session.state not in _STATES_WITH_CURRENT


def report_is_stale(context: StepContext) -> bool:
    """Return whether the DUT has stopped reporting its current, so that the current is unknown."""
    node = context.node
    report = node.current_report
    if report.time_us is None or not report.is_stale(node.now_us):
        return False
    if not session_forbids_current(node):
        return True
    # A DC charger reports its current only during a session. It has ended the session in order if it last reported
    # no current, or if it went on to send other messages.
    if abs(report.value) <= node.config.device.tolerance_a:
        return False
    dut_frames = context.rx_cache.from_outside()
    last_frame_us = dut_frames[-1].time_us - context.network.phase_us(node)
    return last_frame_us <= report.time_us


def stale_report_error(context: StepContext, place: Document | None = None) -> UndecidedError:
    """Return the error that says that the DUT's current is unknown, because its report is stale or has never come."""
    report = context.node.current_report
    if report.time_us is None:
        headline = "The DUT has not reported its current, so it cannot be tested."
    else:
        headline = (
            f"The DUT has not reported its current since {report.time_us / SECOND_US:.1f} s, so nobody knows whether "
            "it still delivers current. The DUT must go on reporting, also while the battery is silent."
        )
    if place and place.where:
        headline = f"{place.where}: {headline}"
    lines = [headline, *unmapped_current(context.node), *evidence(context, about_the_device=True)]
    return UndecidedError("\n".join(lines))
