"""One playing of a scenario on a network, and how it ended."""

from collections.abc import Callable, Iterable, Sequence
from heapq import heappop, heappush

from bmsnode.bench.scenario.rig import Rig, Step
from bmsnode.errors import ExpectationError, InputError
from bmsnode.network import Network, Script
from bmsnode.node import Node
from bmsnode.ticks import SECOND_US

MAX_WAKES_AT_ONE_INSTANT = 200_000  # for each node


class Playback:
    def __init__(self, network: Network, step: Step, nodes: Sequence[Node] = ()) -> None:
        """Raises InputError if a step does not fit a node."""
        self.rigs = [Rig(network, node) for node in nodes or network.nodes]
        self.finished = False
        self.error: ExpectationError | InputError | None = None
        self._network, self._step = network, step
        for rig in self.rigs:
            step.check(rig.node)

    def start(self, ended: Callable[[], None]) -> None:
        """`ended` is called after the last step, or at the first error."""
        self._network.start(self._play(ended))

    def raise_error(self) -> None:
        __tracebackhide__ = True
        if self.error:
            raise self.error

    def _play(self, ended: Callable[[], None]) -> Script:
        network, wakes = self._network, 0
        try:
            for wake_us in side_by_side(network, (rig.script(self._step) for rig in self.rigs)):
                wakes = wakes + 1 if wake_us <= network.now_us else 0
                if wakes > MAX_WAKES_AT_ONE_INSTANT * len(self.rigs):
                    raise InputError(
                        f"the scenario loops at {network.now_us / SECOND_US:g} s without time passing; "
                        "put a `wait_s` inside the `repeat`"
                    )
                yield wake_us
        except (ExpectationError, InputError) as error:
            self.error = error.with_traceback(None)
        self.finished = True
        ended()


def side_by_side(network: Network, scripts: Iterable[Script]) -> Script:
    """One script that ends when all of these have."""
    waiting = [(network.now_us, order, script) for order, script in enumerate(scripts)]
    while waiting:
        _, order, script = heappop(waiting)
        if (wake_us := next(script, None)) is not None:
            heappush(waiting, (wake_us, order, script))
        if waiting:
            yield waiting[0][0]
