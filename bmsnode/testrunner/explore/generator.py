"""Draws random sequences of events with Hypothesis, and lets Hypothesis shrink them.

Each sequence first gets a few actions and a pace, and then draws its events from those alone. With every action in
every run, one action would seldom come several times over, and some other event would soon reset the DUT's state.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from random import Random
from tempfile import TemporaryDirectory

from hypothesis import HealthCheck, Phase, Verbosity, find, settings, strategies
from hypothesis.configuration import set_hypothesis_home_dir
from hypothesis.errors import NoSuchExample

from bmsnode.testrunner.explore.events import Action, EventKind
from bmsnode.testrunner.explore.paces import Pace
from bmsnode.testrunner.explore.sequence import TimedAction

_MAX_EVENTS = 10
_KINDS_IN_A_RUN = (1, 2, 2, 2, 3, 3, 4, 4)
_ACTIONS_OF_A_KIND = (1, 1, 2, 4)
_SHARE_OF_NESTED_RUNS = 0.3
_NEARLY_ALWAYS = (False, *[True] * 19)  # Hypothesis shrinks towards the first value.

_ONE_RANDOM_EXAMPLE = settings(
    max_examples=2,  # The first example is always the empty sequence.
    phases=(Phase.generate, Phase.shrink),
    database=None,
    deadline=None,
    derandomize=False,
    suppress_health_check=list(HealthCheck),
    verbosity=Verbosity.quiet,
)


class _ShrinkingEnded(BaseException):
    """Hypothesis takes any `Exception` for a failure that it must shrink. This passes through Hypothesis."""


@contextmanager
def private_hypothesis_folder() -> Iterator[None]:
    """Keep Hypothesis from leaving a folder of its own in the user's folder."""
    with TemporaryDirectory(prefix="bmsnode-") as folder:
        set_hypothesis_home_dir(folder)
        yield


class SequenceGenerator:
    """Gives one sequence for each seed."""

    def __init__(self, actions_by_kind: dict[EventKind, list[Action]], paces: list[Pace]) -> None:
        self._actions_by_kind = actions_by_kind
        self._paces = paces

    def draw(self, seed: str) -> list[TimedAction]:
        """Return the sequence of this seed, which may be empty."""
        drawn: list[TimedAction] = []

        def keep(events: list[TimedAction]) -> bool:
            drawn[:] = events
            return False

        with suppress(NoSuchExample):
            self._find(seed, keep)
        return drawn

    def shrink(self, seed: str, fails: Callable[[list[TimedAction]], bool | None]) -> None:
        """Call `fails` with ever simpler forms of this seed's sequence, until none is left or it returns None."""
        errors: list[Exception] = []

        def guarded(events: list[TimedAction]) -> bool:
            try:
                has_failed = bool(events) and fails(events)
            except Exception as error:
                errors.append(error)
                has_failed = None
            if has_failed is None:
                raise _ShrinkingEnded
            return has_failed

        with suppress(_ShrinkingEnded):
            self._find(seed, guarded)
        if errors:
            raise errors[0]

    def _find(self, seed: str, condition: Callable[[list[TimedAction]], bool]) -> None:
        random = Random(seed)
        find(self._sequences(random), condition, settings=_ONE_RANDOM_EXAMPLE, random=random)

    def _sequences(self, random: Random) -> strategies.SearchStrategy[list[TimedAction]]:
        """Choose the actions and the pace of one run, and return the strategy for its events."""
        (pace,) = random.choices(self._paces, [pace.weight for pace in self._paces])
        kinds = list(self._actions_by_kind)
        events_of_each_kind = []
        for position in range(min(len(kinds), random.choice(_KINDS_IN_A_RUN))):
            (kind,) = random.choices(kinds, [kind.weight for kind in kinds])
            kinds.remove(kind)
            actions = self._actions_by_kind[kind]
            actions = random.sample(actions, min(len(actions), random.choice(_ACTIONS_OF_A_KIND)))
            # Only the second kind may surround the others, so that the run always has a kind that does not.
            may_surround = position == 1 and random.random() < _SHARE_OF_NESTED_RUNS
            events_of_each_kind.append(_events(actions, pace, may_surround=may_surround))
        return strategies.lists(strategies.one_of(events_of_each_kind), max_size=_MAX_EVENTS)


def _events(actions: list[Action], pace: Pace, *, may_surround: bool) -> strategies.SearchStrategy[TimedAction]:
    """Return the strategy for one event with one of these actions, which are all of one kind."""
    example = actions[0]
    durations_s = pace.durations_s
    if example.is_a_silence:
        durations_s = pace.silences_s
    # Foreign frames matter only together with another event, so they are there throughout.
    surrounds = example.is_foreign or (may_surround and example.end is not None)
    return strategies.builds(
        TimedAction,
        action=strategies.sampled_from(actions),
        place=strategies.sampled_from(pace.places),
        duration_s=strategies.sampled_from(durations_s),
        surrounds=strategies.just(surrounds),
        happens=strategies.sampled_from(_NEARLY_ALWAYS),
    )
