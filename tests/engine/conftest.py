import jax
import pytest


@pytest.fixture(autouse=True)
def _strict_ranks():
    """An array that gains an axis by broadcasting is an error, in every thread."""
    before = jax.config.jax_numpy_rank_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")
    yield
    jax.config.update("jax_numpy_rank_promotion", before)
