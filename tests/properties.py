"""Property tests are seeded and quick. BMSNODE_EXAMPLES=100 runs them at a hundred times the examples."""

import os

from hypothesis import HealthCheck, settings


def seeded(examples):
    quiet = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    examples *= int(os.environ.get("BMSNODE_EXAMPLES", "1"))
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=quiet)
