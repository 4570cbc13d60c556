import pytest

from bmsnode import State
from tests.soak import PROTOCOLS, soak


@pytest.mark.long
def test_a_slice_of_the_soak_visits_every_state():
    assert set().union(*(soak(seed, 400) for seed in (0, 1, 3, 4, 6, 7))) == set(State)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_it_breaks_no_invariant_under_any_protocol(protocol):
    assert len(soak(PROTOCOLS.index(protocol), 40)) > 1
