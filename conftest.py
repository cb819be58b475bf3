"""The set-up that the tests and the examples in docstrings share. It runs before vbjax loads."""

import gc
import os
import typing

# The tests run in one process for each core, and compiling takes most of their time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import jaxtyping
import pytest
from beartype import beartype

gc.set_threshold(100_000, 10, 10)


def pytest_addoption(parser):
    parser.addoption("--check-shapes", action="store_true", help="check arrays' annotations")
    parser.addoption("--keep-compiled", metavar="FOLDER", help="reuse compilations between runs")


def pytest_configure(config):
    if config.getoption("--check-shapes"):
        jaxtyping.install_import_hook("vbjax", "conftest.check_arrays")


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(annotation)))


def checkable(annotation):
    """The annotation, with plain tuples for the generic named ones, which beartype refuses."""
    origin = typing.get_origin(annotation) or annotation
    if hasattr(origin, "_fields"):
        return tuple
    if origin in (tuple, list):
        return origin[tuple(map(checkable, typing.get_args(annotation)))]
    return annotation


def check_arrays(function):
    """Hold each call to the shapes in its annotations.

    Other annotations are left to mypy, so that bad input still meets vbjax's own errors.
    """
    annotations = function.__annotations__
    function.__annotations__ = {
        name: checkable(kind) for name, kind in annotations.items() if has_shape(kind)
    }
    # JAX rebuilds a dataclass around placeholders, which are no arrays.
    if function.__name__ == "__init__" or not function.__annotations__:
        return function
    return beartype(function)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory, pytestconfig):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    folder = pytestconfig.getoption("--keep-compiled") or tmp_path_factory.mktemp("compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
