import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import vbjax as vb
from bench import dcm_numpy
from tests.support import real_data
from vbjax.models import Haemodynamics

EVENTS = pd.DataFrame({"onset": np.arange(0, 180, 15), "duration": 2, "trial_type": list("ab") * 6})


def test_one_series_gives_the_efficacies_and_the_response():
    model = Haemodynamics(EVENTS, tr=1.6, scans=120, integrator="full")
    truth = {"efficacy": [0.3, 0.1], "transit": 0.0, "decay": 0.0, "epsilon": 0.0}
    y = model.simulate(0, params=truth | {"baseline": 1}, noise={"variance": 0.01}).y
    fit = model.fit(y)
    assert np.all(np.abs(fit.mean["efficacy"] - truth["efficacy"]) < 3 * fit.sd["efficacy"])
    assert "efficacy[b]" in fit.summary()

    p = fit.mean | {"A": np.zeros((1, 1)), "B": np.zeros((1, 1, 1)), "C": np.zeros((1, 1))}

    def flow(t, x):
        return dcm_numpy.flow(p, np.append(p["efficacy"][0] * (t < 2), x), np.zeros(1))[1:]

    response = model.response(fit, "a", duration=2)
    path = solve_ivp(flow, (0, 34), np.zeros(4), t_eval=response.times, rtol=1e-9, atol=1e-11)
    expected = dcm_numpy.bold(p, np.pad(path.y.T, ((0, 0), (1, 0))))[:, 0]
    assert_allclose(response.mean, expected, atol=1e-4)
    assert response.time_to_peak == response.times[expected.argmax()]
    assert np.all((response.lower < response.upper)[5:])
    with pytest.raises(vb.InputError, match="Unknown condition 'c'"):
        model.response(fit, "c")


@pytest.mark.quick
def test_raw_data_are_the_baseline_times_the_percent_change():
    drift = np.linspace(-1, 1, 120)
    model = Haemodynamics(EVENTS, tr=1.6, scans=120, confounds=drift + 5, raw=True)
    params = {"efficacy": [0.0, 0.0], "baseline": 800.0, "confounds": [2.0]}
    y = model.simulate(0, params=params, noise={"variance": 1e-12}).y
    assert_allclose(y, 800 * (1 + 2 * drift / 100), atol=1e-4)


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:.*the header says")
def test_the_localizers_auditory_voxels_converge():
    folder = real_data("localizer")
    bold, events = folder / "regions4_bold.nii.gz", pd.read_csv(folder / "events.tsv", sep="\t")
    sense = events.trial_type.str.extract("(audio|video)")[0].fillna("other")
    events = events.assign(trial_type=sense)
    maps = vb.fit_fmri(
        bold,
        events=events,
        tr=2.4,
        mask=folder / "regions4_mask.nii.gz",
        contrasts={"c": "audio - video"},
    ).maps
    Y = nib.load(bold).get_fdata()[maps["contrast-c_stat-z_statmap"].get_fdata() > 5]
    drifts = np.cos(np.pi * np.outer(np.arange(0.5, 128), np.arange(1, 7)) / 128)
    model = Haemodynamics(events, tr=2.4, scans=128, confounds=drifts, raw=True)
    fits = model.fit_batch(Y)
    peaks = model.response(fits, "audio").time_to_peak
    assert len(Y) > 100
    assert fits.converged.mean() >= 0.95
    assert 3 < np.median(peaks) < 7
