"""Property tests are seeded and quick."""

from hypothesis import HealthCheck, settings


def seeded(examples):
    quiet = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=quiet)
