"""The part of an attempt at a test case that does not depend on how time passes."""

from abc import ABC, abstractmethod

from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.verdict import Decision, Observations, decide
from bmsnode.sim.network import Network
from bmsnode.testrunner.recorder import Recorder
from bmsnode.testrunner.result import OutputLine, TestResult


class Attempt(ABC):
    """One run of one scenario against the DUT. A subclass starts the DUT and makes time pass."""

    def __init__(self, network: Network, executor: ScenarioExecutor) -> None:
        """Take a network that has not been powered on, and a scenario that has not been started."""
        self._network = network
        self._executor = executor
        self._recorder = Recorder(network)
        network.add_observer(self._recorder)

    async def run(self, result: TestResult) -> Decision:
        """Run the scenario, store the verdict and the recordings in the result, and return the decision.

        If the attempt is cancelled, the result keeps its verdict and still gets the recordings.
        """
        try:
            decision = decide(await self._observe())
        finally:
            self._recorder.store_in(result)
            result.output = self._dut_output()
        result.verdict = decision.verdict
        result.reason = decision.reason
        return decision

    @abstractmethod
    async def _observe(self) -> Observations:
        """Start the DUT, run the scenario, and stop the DUT. Return the facts that decide the verdict."""

    @abstractmethod
    def _dut_output(self) -> list[OutputLine]:
        """Return the last lines that the DUT has printed."""
