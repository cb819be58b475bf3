"""Forks and threads. Each needs a process in which nothing has run yet."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import os, signal, warnings
import numpy as np

y = np.arange(6.0) ** 2

def in_child(call):
    if not (child := os.fork()):
        signal.alarm(100)
        try:
            call()
            print("done", flush=True)
        except Exception as error:
            print("refused" if "spawn" in str(error) else repr(error), flush=True)
        os._exit(0)
    os.waitpid(child, 0)

def glm():
    import vbjax
    vbjax.fit_glm(y, np.ones(6))
"""
needs_linux = pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")


def printed(script):
    return subprocess.check_output([sys.executable, "-c", PRELUDE + script], text=True).split()


@needs_linux
def test_a_child_is_refused_only_once_jax_has_run():
    script = """
import vbjax as vb
model = vb.Model(lambda p, x: p["a"] * x, {"a": vb.Normal(0, 1)})
in_child(glm)
import jax.numpy as jnp
jnp.ones(3).sum()
in_child(glm)
in_child(lambda: model.fit(y, y))
in_child(lambda: model.simulate(0, y))
in_child(lambda: vb.fit(lambda p: -p["a"] ** 2, {"a": 1.0}))
in_child(lambda: vb.reml(np.eye(6), [np.eye(6)]))
"""
    assert printed(script) == ["done"] + ["refused"] * 5


@needs_linux
def test_a_child_that_is_the_first_to_import_vbjax_is_refused():
    assert printed("import jax.numpy as jnp; jnp.ones(3).sum(); in_child(glm)") == ["refused"]


def test_threads_leave_the_warning_filters_alone():
    script = """
from concurrent.futures import ThreadPoolExecutor
from vbjax import fit_glm
before = list(warnings.filters)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: glm(), range(4)))
print(warnings.filters == before)
"""
    assert printed(script) == ["True"]
