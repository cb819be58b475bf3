import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import vbjax as vb
from tests.support import real_data, reference
from vbjax.selection.dirichlet import exceedance

GIVEN = reference("model_selection")
FIELDS = ["alpha", "frequency", "exceedance", "protected_exceedance", "omnibus_risk"]


@pytest.mark.parametrize("offset", [0, -1e6])
def test_spm_bms(offset):
    found = vb.group_selection(GIVEN["log_evidence"] + offset)
    for name in FIELDS:
        assert_allclose(getattr(found, name), GIVEN["spm"][name], rtol=0, atol=2e-3)


@given(st.lists(st.floats(0.2, 30), min_size=2, max_size=5), st.sampled_from([0.0, 1.0, 2000.0]))
def test_exceedance_by_adaptive_quadrature(counts, base):
    alpha = np.add(counts, base) + np.eye(len(counts))[0]

    def others_below(quantile):
        return stats.gamma.cdf(stats.gamma.ppf(quantile, alpha[0]), alpha[1:]).prod()

    assert_allclose(
        exceedance(alpha[None])[0, 0], integrate.quad(others_below, 0, 1, epsabs=1e-7)[0], atol=1e-6
    )


@pytest.mark.quick
def test_a_batch_equals_its_voxels_and_a_nan_is_reported():
    evidence = (
        np.random.default_rng(0).normal(size=(3, 4, 20, 4))
        * np.geomspace(0.01, 1e4, 4)[:, None, None]
    )
    evidence[0, 1, 2, 3], evidence[2, 2, 0, 0] = np.nan, -np.inf
    with pytest.warns(vb.FitWarning, match="No verdict in 1 of 12"):
        found, again = (vb.group_selection(evidence, chunk_size=size) for size in (5, None))
    for name in FIELDS:
        assert np.isnan(getattr(found, name)[0, 1]).all()
        assert_allclose(getattr(found, name), getattr(again, name), rtol=0, atol=1e-12)
        for voxel in (1, 0), (2, 2), (2, 3):
            assert_allclose(
                getattr(found, name)[voxel],
                getattr(vb.group_selection(evidence[voxel]), name),
                atol=1e-12,
            )
    with pytest.raises(vb.InputError, match=r"NaN.*\(2, 3\)"):
        vb.group_selection(evidence[0, 1])


@pytest.mark.quick
def test_families_of_decisive_subjects_are_counted():
    evidence = np.where(np.eye(4)[[0, 0, 1, 2, 2, 2, 3]] > 0, 0, -np.inf)
    found = vb.group_selection(evidence, families={"first": [0, 1, 2], "last": [3]}).families
    assert_allclose(found.alpha, [7, 2])
    assert_allclose(found.exceedance[0], stats.beta.sf(0.5, 7, 2))
    assert_array_equal(found.attribution[:, 1], [0, 0, 0, 0, 0, 0, 1])


def test_faces():
    table = pd.read_csv(real_data("faces") / "log_evidence.tsv", sep="\t").filter(regex=r"^m\d+")
    found = vb.group_selection(table)
    assert table.shape == (19, 16)
    assert (found.names[found.fixed_effects.best], found.names[found.exceedance.argmax()]) == (
        "m11",
        "m10",
    )
    winners = np.random.default_rng(0).dirichlet(found.alpha, 10**6).argmax(1)
    assert_allclose(found.exceedance, np.bincount(winners, minlength=16) / 1e6, atol=2e-3)
    # SPM's figures are those of evidences limited to 32 either side of each subject's mean.
    limited = vb.group_selection(table.sub(table.mean(axis=1), axis=0).clip(-32, 32))
    assert_allclose(
        [limited.exceedance.max(), limited.protected_exceedance.max()], [0.57, 0.54], atol=0.01
    )
