"""Settings that make a property test quick, and the same on every run."""

from hypothesis import HealthCheck, settings


def seeded(examples=200, **more):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        **more,
    )
