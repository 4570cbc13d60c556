"""The part of an attempt at a test case that does not depend on how time passes."""

from abc import ABC, abstractmethod

from bmsnode.scenario.executor import ScenarioExecutor
from bmsnode.scenario.verdict import Decision, Observations, Verdict, decide
from bmsnode.sim.network import Network
from bmsnode.testrunner.outputs.reader import OutputReader
from bmsnode.testrunner.outputs.unmatched import OutputFindings, examine_outputs
from bmsnode.testrunner.recorder import Recorder
from bmsnode.testrunner.result import Coverage, OutputLine, TestResult


class Attempt(ABC):
    """One run of one scenario against the DUT. A subclass starts the DUT and makes time pass."""

    def __init__(self, network: Network, executor: ScenarioExecutor) -> None:
        """Take a network that has not been powered on, and a scenario that has not been started."""
        self.output_findings = OutputFindings()
        self._network = network
        self._output_reader = OutputReader(network)
        self._executor = executor
        # A subclass sets this when a frame or a control request of the DUT reaches a battery.
        self._dut_has_acted = False
        self._recorder = Recorder(network, executor)
        network.add_observer(self._recorder)

    def _store_recordings(self, result: TestResult) -> None:
        """Put the recordings into the result. An interrupted attempt also does this."""
        self._recorder.store_in(result)
        result.output = self._dut_output()

    def _store_verdict(self, result: TestResult, observations: Observations) -> Decision:
        """Decide the verdict, put it into the result, and return the decision."""
        decision = decide(observations)
        result.verdict = decision.verdict
        result.reason = decision.reason
        result.coverage = self._coverage(decision.verdict)
        self.output_findings = examine_outputs(self._network, self._output_reader, observations, decision)
        return decision

    def _coverage(self, verdict: Verdict) -> Coverage:
        """Return how far the DUT was involved. That matters only for a verdict that seems to approve of the DUT."""
        approves = verdict in (Verdict.PASSED, Verdict.WARNING)
        if not approves or any(expectation.concerns_dut for expectation in self._executor.results()):
            return Coverage.DUT
        if self._dut_has_acted:
            return Coverage.INDIRECT
        return Coverage.BATTERY_ONLY

    @abstractmethod
    def _dut_output(self) -> list[OutputLine]:
        """Return the last lines that the DUT has printed."""
