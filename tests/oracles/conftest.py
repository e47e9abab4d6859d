"""Hypothesis profiles. `max_examples` is the total that the properties share."""

from hypothesis import HealthCheck, settings

_shared = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=1500, derandomize=True, **_shared)
settings.register_profile("deep", max_examples=100_000, derandomize=False, **_shared)


def pytest_configure(config):
    if not config.getoption("hypothesis_profile", None):
        settings.load_profile("quick")
