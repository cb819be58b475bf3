from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.ndimage import map_coordinates

import vbjax as vb
from vbjax.core.data_tree import take_apart
from vbjax.energy.problem import trace_energy

TABLE = np.arange(3.0)
DROPPING_SUM = partial(jax.ops.segment_sum, mode="drop")


def check(use, index):
    """All that a fit does before it compiles."""
    skeleton, leaves = take_apart(np.asarray(index), None, "data", "")
    with jax.enable_x64(True):
        params = {"m": np.zeros(3)}
        trace_energy(
            lambda p, i: use(p["m"], i).sum(), params, skeleton, [leaves[0].value], [False]
        )


USES = {
    "gather": lambda m, i: m[i],
    "scalar": lambda m, i: m[i[1]],
    "second axis": lambda m, i: jnp.outer(jnp.ones(9), m)[:, i],
    "add": lambda m, i: m.at[i].add(1.0),
    "set": lambda m, i: m.at[i[1]].set(1.0),
    "slice": lambda m, i: jax.lax.dynamic_slice(m, [i[1]], [1]),
    "update": lambda m, i: jax.lax.dynamic_update_slice(m, jnp.ones(1), [i[1]]),
    "scan": lambda m, i: jax.lax.scan(lambda c, k: (c + m[k], c), 0.0, i)[0],
    "cond": lambda m, i: jax.lax.cond(i[0] == 0, lambda: m[i], lambda: m[:2]),
    "vmap": lambda m, i: jax.vmap(lambda k: m[k])(i),
    "vmap of a slice": lambda m, i: jax.vmap(lambda k: jax.lax.dynamic_slice(m, [k], [1]))(i),
    "remat": jax.checkpoint(lambda m, i: m[i]),
    "jit": jax.jit(lambda m, i: m[i]),
}


@pytest.mark.parametrize("name", USES)
@settings(derandomize=True, max_examples=12, deadline=None)
@given(index=st.integers(-5, 4))
def test_an_index_is_refused_where_numpy_refuses_it(name, index):
    try:
        TABLE[index]
    except IndexError:
        with pytest.raises(vb.InputError, match=rf"test_indices.py.* index {index},.* length 3"):
            check(USES[name], [0, index])
    else:
        check(USES[name], [0, index])


@pytest.mark.parametrize(
    "use",
    [
        lambda m, i: m[3],
        lambda m, i: m[np.array([1, 2, 3])],
        lambda m, i: jax.ops.segment_sum(m, i + 1, 3),
        lambda m, i: m.at[i + 1].add(1.0) + m.at[i + 1].add(1.0, mode="drop"),
    ],
)
def test_fixed_indices_and_segments_are_checked(use):
    with pytest.raises(vb.InputError, match="index 3"):
        check(use, [0, 1, 2])


@pytest.mark.quick
def test_leaving_the_range_on_purpose_is_legal():
    def use(m, i):
        return (
            m.at[i].get(mode="clip")
            + m.at[i].get(mode="fill", fill_value=0)
            + m.at[i].add(1.0, mode="drop")
            + jax.ops.segment_sum(m, i, 3, mode="drop")
            + jnp.take(m, i, mode="wrap")
            + jnp.interp(i * 1.0, TABLE, m)
            + jnp.bincount(i, length=3)
            + map_coordinates(m, [i * 1.0], order=1)
            + jax.lax.cond(i[2] < 3, lambda: m[i], lambda: m)
        )

    check(use, [0, 1, 7])
    with pytest.raises(vb.InputError, match="index 7"):
        check(lambda m, i: use(m, i) + m[i], [0, 1, 7])


@pytest.mark.parametrize(
    "use",
    [
        lambda m, i: m.at[i[2]].get(mode="clip"),
        lambda m, i: m.at[i[2]].set(1.0, mode="drop"),
        lambda m, i: m.at[i].add(1.0, **{"mode": "drop"}),
        lambda m, i: DROPPING_SUM(m, i, 3),
        lambda m, i: jax.vmap(lambda k: m.at[k].get(mode="clip"))(i),
        lambda m, i: jax.vmap(lambda k: jax.lax.cond(k < 3, lambda: m[k], lambda: m[0]))(i),
        lambda m, i: jax.vmap(lambda k: jax.lax.cond(k < 3, lambda: m[k[None]], lambda: m[:1]))(i),
    ],
)
def test_each_way_to_allow_for_an_index_is_legal(use):
    check(use, [0, 1, 7])


def test_an_index_in_a_loop_of_unknown_length_is_checked_at_the_start():
    def energy(p, i):
        return -jax.lax.fori_loop(0, i[0], lambda k, total: total + p["m"][i[k]] ** 2, 0.0)

    with pytest.raises(vb.InputError, match=r"test_indices.py.* index 3,.* length 3"):
        vb.fit(energy, {"m": np.ones(3)}, np.array([2, 3]))


def grouped(p, d):
    return -jnp.sum((d["y"] - p["m"][d["group"]]) ** 2) / 2


def test_a_bad_index_in_a_batch_ends_its_own_item():
    group = np.array([[1, 2], [0, 1], [-1, 0], [0, -3]])
    data = {"y": np.tile([5.0, 7.0], (4, 1)), "group": group}
    fits = vb.fit_batch(grouped, {"m": np.zeros(2)}, data)
    assert fits.converged.tolist() == [False, True, True, False]
    np.testing.assert_allclose(fits.mean["m"][1:3], [[5, 7], [7, 5]], atol=1e-4)
    with pytest.raises(vb.InputError, match="index 2"):
        vb.fit_batch(
            grouped, {"m": np.zeros(2)}, data | {"group": group[0]}, in_axes={"y": 0, "group": None}
        )


def test_a_traced_index_out_of_range_does_not_converge():
    @jax.jit
    def converged(group):
        return vb.fit(grouped, {"m": np.zeros(1)}, {"y": np.ones(2), "group": group}).converged

    assert converged(np.array([0, 0]))
    assert not converged(np.array([0, 1]))


def test_an_index_that_follows_a_parameter_is_checked_at_the_start():
    with pytest.raises(vb.InputError, match="index 5"):
        vb.fit(lambda p: jnp.asarray(TABLE)[p["a"].astype(int)] - p["a"] ** 2, {"a": 5.0})
