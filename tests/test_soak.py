from bmsnode import State
from tests.soak import soak


def test_a_slice_of_the_soak_breaks_no_invariant_and_visits_every_state():
    assert set().union(*(soak(seed, 600) for seed in range(10))) == set(State)
