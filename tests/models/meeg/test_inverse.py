import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.optimize import minimize

import vbjax as vb
from tests.support import real_data
from vbjax.models import fit_sources
from vbjax.models.meeg.recording import whiten

PEAKS = np.array([(47, -31, 9), (-49, -32, 5), (14, -87, 5), (-10, -86, -13)])
STRIP = np.array([[i, i + 1, i + 2] for i in range(18)])


def smoothing(faces, size):
    graph = np.zeros((size, size))
    graph[faces, np.roll(faces, 1, 1)] = 1
    graph = np.maximum(graph, graph.T)
    return linalg.expm(-0.6 * (np.diag(graph.sum(1)) - graph))


def small(seed=0):
    rng = np.random.default_rng(seed)
    L, root = rng.normal(size=(8, 20)), np.eye(8) + 0.2 * rng.normal(size=(8, 8))
    return L @ rng.normal(size=(20, 30)) + 3 * root @ rng.normal(size=(8, 30)), L, root @ root.T


@pytest.fixture(scope="module")
def meg():
    return dict(np.load(real_data("meg") / "sample_ico3.npz"))


@pytest.mark.quick
@given(st.integers(0, 99), st.integers(-13, 0))
def test_given_weights_match_the_source_sized_posterior_in_any_units(seed, power):
    (Y, L, C), K, unit = small(seed), smoothing(STRIP, 20), 10.0 ** (power * (np.arange(8) < 4))
    patch = scipy.sparse.diags_array(1.0 * (np.arange(20) < 5))
    fit = fit_sources(
        unit[:, None] * Y,
        unit[:, None] * L,
        prior=["iid", "coh", patch],
        faces=STRIP,
        noise_cov=C * np.outer(unit, unit),
        weights=[2, 0.5, 3, 1],
    )
    Q, P = 0.5 * np.eye(20) + 3 * K @ K.T + patch.toarray(), np.linalg.inv(2 * C)
    cov = np.linalg.inv(L.T @ P @ L + np.linalg.inv(Q))
    gain = cov @ L.T @ P
    assert_allclose(fit.mean["sources"], gain @ Y, atol=1e-8)
    assert_allclose(fit.sd["sources"][:, 0], np.sqrt(np.diag(cov)), rtol=1e-6)
    by_noise = np.sqrt(np.diag(gain @ (2 * C) @ gain.T))
    assert_allclose(fit.noise_normalised, gain @ Y / by_noise[:, None], atol=1e-7)
    evidence = stats.multivariate_normal(cov=L @ Q @ L.T + 2 * C).logpdf(Y.T).sum()
    assert_allclose(fit.free_energy, evidence - 30 * np.log(unit).sum())


def test_reml_maximises_the_evidence_and_the_fit_is_saved(tmp_path):
    Y, L, C = small()
    fit = fit_sources(Y, L, noise_cov=C)

    def cost(logs):
        cov = np.exp(logs[0]) * C + np.exp(logs[1]) * L @ L.T
        return -stats.multivariate_normal(cov=cov).logpdf(Y.T).sum()

    best = minimize(cost, [0, 0])
    assert_allclose(fit.noise["weights"], np.exp(best.x), rtol=1e-3)
    assert_allclose(fit.free_energy, -best.fun)
    fit.save(tmp_path / "fit")
    assert vb.load(tmp_path / "fit").summary() == fit.summary()


def test_the_whitener_is_mnes_across_tesla_and_volts(meg):
    white, _ = whiten(meg["noise_cov"])
    assert_allclose(white @ meg["noise_cov"] @ white.T, np.eye(362), atol=1e-4)
    eeg = meg["ch_types"] == "eeg"
    white, _ = whiten(meg["noise_cov"] * (eeg[:, None] == eeg))  # MNE takes MEG and EEG apart
    ours, theirs = (W @ meg["leadfield"] for W in (white, meg["whitener"].astype(float)))
    assert np.linalg.norm(ours.T @ ours - theirs.T @ theirs) < 1e-3 * np.linalg.norm(ours.T @ ours)


@pytest.mark.parametrize("condition", range(4))
def test_evoked_responses_peak_where_they_are_known_to(meg, condition):
    C, places = meg["noise_cov"] / meg["nave"][condition], meg["src_pos_mni_mm"]
    fit = fit_sources(meg["evoked"][condition], meg["leadfield"], noise_cov=C)
    size = np.abs(fit.noise_normalised[:, (meg["times"] >= 0.07) & (meg["times"] <= 0.11)]).max(1)
    if condition < 2:
        size *= places[:, 0] * PEAKS[condition, 0] > 0
    assert fit.converged
    assert np.linalg.norm(places[size.argmax()] - PEAKS[condition]) < 25


def whitened_noise(meg, rng, times):
    sd = np.sqrt(np.diag(meg["noise_cov"]))
    values, vectors = np.linalg.eigh(meg["noise_cov"] / np.outer(sd, sd))
    return sd[:, None] * vectors * np.sqrt(np.abs(values)) @ rng.normal(size=(366, times))


def observed(meg, rng, sources):
    """Data whose whitened signal has three times the amplitude of the noise."""
    signal = meg["projector"].astype(float) @ meg["leadfield"] @ sources
    return 3 * signal / np.std(meg["whitener"] @ signal) + whitened_noise(meg, rng, len(signal.T))


def test_two_sinusoids_in_auditory_cortex_are_recovered(meg):
    places, sources = meg["src_pos_mni_mm"], np.zeros((1278, 200))
    true = [np.linalg.norm(places - peak, axis=1).argmin() for peak in PEAKS[:2]]
    sources[true] = np.sin(2 * np.pi * np.outer([10, 20], np.arange(200) / 200))
    Y = observed(meg, np.random.default_rng(0), sources)
    fit = fit_sources(Y, meg["leadfield"], noise_cov=meg["noise_cov"])
    for source in true:
        side = places[:, 0] * places[source, 0] > 0
        peak = np.argmax(side * np.sum(fit.noise_normalised**2, 1))
        assert np.linalg.norm(places[peak] - places[source]) < 25
        assert np.corrcoef(fit.mean["sources"][source], sources[source])[0, 1] > 0.95


@pytest.mark.parametrize("true", ["iid", "coh"])
def test_the_evidence_finds_the_prior_that_made_the_data(meg, true):
    rng = np.random.default_rng(1)
    K = smoothing(meg["faces"], 1278) if true == "coh" else np.eye(1278)
    given = observed(meg, rng, K @ rng.normal(size=(1278, 40))), meg["leadfield"]
    fits = {
        "iid": fit_sources(*given, noise_cov=meg["noise_cov"]),
        "coh": fit_sources(*given, noise_cov=meg["noise_cov"], prior="coh", faces=meg["faces"]),
    }
    assert vb.compare(fits).probability[list(fits).index(true)] > 0.99


def test_mne_objects_give_mnes_dspm():
    mne, folder = pytest.importorskip("mne"), real_data("meg")
    mne.set_log_level("error")
    evoked = mne.read_evokeds(folder / "test-ave.fif.gz", 0, baseline=(None, 0))
    forward = mne.read_forward_solution(folder / "sample_vol10mm-fwd.fif")
    cov = mne.read_cov(folder / "test-cov.fif.gz")
    eeg = np.char.startswith(cov.ch_names, "EEG")
    cov["data"] *= eeg[:, None] == eeg
    evoked.pick([name for name in evoked.ch_names if name in forward.ch_names])
    fit = fit_sources(evoked, forward, noise_cov=cov)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, cov, depth=None)
    # MNE scales its prior so that the whitened lead field has a mean square of 1.
    white, names = mne.cov.compute_whitener(cov, evoked.info, pca=True)
    L = white @ forward["sol"]["data"][[forward.ch_names.index(name) for name in names]]
    noise, prior = fit.noise["weights"]
    ratio = noise / evoked.nave / (prior * np.sum(L**2) / len(L))
    ours, theirs = fit.source_estimate(), mne.minimum_norm.apply_inverse(evoked, inverse, ratio)
    assert type(ours) is type(theirs)
    assert_allclose(ours.times, theirs.times, atol=1e-6)
    assert_allclose(ours.data * np.sqrt(noise), theirs.data, rtol=0.01, atol=0.01)
    assert fit_sources(evoked, forward, noise_cov=cov, prior="coh").converged
    with pytest.raises(vb.InputError, match=r"MEG 0113.*lead field"):
        fit_sources(evoked, mne.pick_channels_forward(forward, exclude=["MEG 0113"]), noise_cov=cov)


def test_named_channels_are_matched_and_bad_input_is_refused():
    (Y, L, _), names = small(), list("abcdefgh")
    data, field = pd.DataFrame(Y, names), pd.DataFrame(L, names)
    assert_allclose(
        fit_sources(data, field[::-1]).mean["sources"], fit_sources(Y, L).mean["sources"]
    )
    for arguments, options, message in [
        ((data, field.rename({"c": "x"})), {}, "'c' are in the data"),
        ((Y[1:], L), {}, r"\(7, 30\).*\(8, 20\)"),
        ((Y, L), {"prior": "coh"}, "faces"),
        ((Y, L), {"prior": "coh", "faces": STRIP + 1}, "0 to 19"),
        ((Y, L), {"weights": [1]}, "Give 2"),
        ((Y, L * np.logspace(-12, 0, 8)[:, None]), {}, "noise_cov"),
    ]:
        with pytest.raises(vb.InputError, match=message):
            fit_sources(*arguments, **options)
