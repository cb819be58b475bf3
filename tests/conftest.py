import hypothesis
import jax
import pytest

from vbjax.tracing import compiling

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def optimised(monkeypatch):
    """Compile as for users, where running takes longer than compiling."""
    usual, level = compiling.compiler_options, {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(compiling, "compiler_options", lambda: usual() | level)


@pytest.fixture
def compilations():
    """A list that grows by one each time XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
