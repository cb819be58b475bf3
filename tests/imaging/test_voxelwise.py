"""`fit_image` gives the numbers of `fit_batch`, and the files of `vbjax fit`."""

import inspect
import json
import sys
from pathlib import Path

import jax.numpy as jnp
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from vbjax.cli.main import main
from vbjax.imaging.voxelwise import REMEDIES

GRID = (3, 2, 2)
T = np.arange(6.0)
GAIN = np.linspace(1, 2, 12).reshape(GRID)
SLOPE = np.linspace(3, -1, 12).reshape(GRID)
Y = np.random.default_rng(0).normal((GAIN * SLOPE)[..., None] * T, 0.1)
MASK = np.arange(12).reshape(GRID) % 5 > 0
PRIOR = {"slope": vb.Normal(0, 2)}
INIT = {"slope": 0.0}

MODEL_FILE = """import vbjax as vb
model = vb.Model(lambda p, x: p["slope"] * x["gain"] * x["t"], {"slope": vb.Normal(0, 2)})
"""


def line(params, inputs):
    return params["slope"] * inputs["gain"] * inputs["t"]


def energy(params, data):
    return -jnp.sum((data["y"] - line(params, data)) ** 2) / 2


def image(values):
    return nib.Nifti1Image(np.asarray(values, float), np.eye(4))


def values(results, name):
    return results.maps[name].get_fdata()


def fit(model, **arguments):
    usual = {"image": image(Y), "inputs": {"t": T, "gain": image(GAIN)}, "mask": image(MASK)}
    return vb.fit_image(model, **usual | arguments)


def fit_as_batch(model, Y=Y, **options):
    inputs = {"t": T, "gain": GAIN[MASK]}
    return model.fit_batch(Y[MASK], inputs, input_axes={"t": None, "gain": 0}, **options)


def assert_maps_are(results, batch):
    assert_allclose(values(results, "slope_mean")[MASK], batch.mean["slope"], rtol=1e-6)
    assert_allclose(values(results, "slope_sd")[MASK], batch.sd["slope"], rtol=1e-6)
    assert_allclose(values(results, "free_energy")[MASK], batch.free_energy, rtol=1e-9)
    assert_array_equal(values(results, "status")[MASK], batch.status)
    assert not values(results, "slope_mean")[~MASK].any()


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


@pytest.mark.quick
def test_an_energy_gives_the_numbers_of_fit_batch_with_the_check():
    data = {"y": Y[MASK], "t": T, "gain": GAIN[MASK]}
    batch = vb.fit_batch(energy, INIT, data, in_axes={"y": 0, "t": None, "gain": 0}, check=True)
    results = fit(energy, init=INIT)
    assert_maps_are(results, batch)
    assert_allclose(values(results, "non_gaussianity")[MASK], batch.non_gaussianity)
    results.save("out")
    assert "energy fitted to the image" in Path("out/report.html").read_text()


def test_a_model_gives_the_numbers_of_fit_batch_and_the_files_of_the_command():
    for name, array in {"y": Y, "gain": GAIN, "mask": MASK}.items():
        nib.save(image(array), f"{name}.nii.gz")
    np.savetxt("t.txt", T)
    Path("model.py").write_text(MODEL_FILE)
    command = "fit model.py y.nii.gz --mask mask.nii.gz --input t=t.txt gain=gain.nii.gz --out cli"
    assert main(command.split()) == 0

    model = vb.Model(line, PRIOR)
    inputs = {"t": Path("t.txt"), "gain": "gain.nii.gz"}
    results = vb.fit_image(model, Path("y.nii.gz"), inputs=inputs, mask="mask.nii.gz")
    assert_maps_are(results, fit_as_batch(model, check=True))
    results.save("python")
    theirs, ours = (json.loads(Path(out, "record.json").read_text()) for out in ("cli", "python"))
    assert ours.pop("arguments")["inputs"] == {"t": "t.txt", "gain": "gain.nii.gz"}
    del theirs["arguments"]
    assert ours == theirs
    for name in results.maps:
        assert_array_equal(nib.load(f"cli/{name}.nii.gz").get_fdata(), values(results, name))
    assert "Fitted curves" in Path("python/report.html").read_text()
    compare = "compare cli python --evidence free-energy --out best"
    assert main(compare.split()) == 0


def test_gaps_and_prior_means_from_an_image():
    model = vb.Model(line, PRIOR)
    gappy = Y.copy()
    gappy[1, 0, 0, 2] = np.nan
    options = {"missing": "omit", "method": "em", "keep_cov": False, "check": False}
    results = fit(model, image=image(gappy), prior_mean={"slope": image(SLOPE)}, **options)
    batch = fit_as_batch(model, gappy, prior_mean={"slope": SLOPE[MASK]}, **options)
    assert batch.converged.all()
    assert_maps_are(results, batch)
    results.save("out")
    assert "Fitted curves" not in Path("out/report.html").read_text()

    shared = fit(model, prior_mean={"slope": 5}, **options)
    assert_maps_are(shared, fit_as_batch(vb.Model(line, {"slope": vb.Normal(5, 2)}), **options))


@pytest.mark.parametrize(
    "init",
    [{"x": image(np.sign(SLOPE)), "z": 1.0}, lambda data: {"x": jnp.sign(data["y"]), "z": 1.0}],
    ids=["image", "function"],
)
def test_each_voxel_finds_the_optimum_near_its_own_start(init):
    def two_optima(params, data):
        return -((params["x"] ** 2 - data["y"] ** 2) ** 2) - params["z"] ** 2

    results = vb.fit_image(two_optima, image(SLOPE), init=init, check=False)
    assert_allclose(values(results, "x_mean"), SLOPE, atol=1e-3)


def test_a_model_takes_one_bare_input_and_a_start_from_a_function():
    model = vb.Model(lambda params, t: params["slope"] * t, PRIOR)
    results = vb.fit_image(model, image(Y), list(T), init=lambda y, t: {"slope": y[-1] / t[-1]})
    assert_allclose(values(results, "slope_mean"), GAIN * SLOPE, atol=0.05)
    results.save("out")


def test_a_frame_a_list_of_volumes_a_series_and_some_samples():
    def from_frame(params, data):
        return energy(params, data | {"t": data["table"]["t"] * data["series"]})

    volumes = [image(Y[..., i]) for i in range(len(T))]
    inputs = {
        "table": pd.DataFrame({"t": T[:4], "label": list("abab")}),
        "series": [image(GAIN)] * 4,
        "gain": 1,
    }
    results = vb.fit_image(from_frame, volumes, inputs, samples=np.s_[:4], init=INIT, check=False)
    expected = Y[..., :4] @ T[:4] / (T[:4] @ T[:4]) / GAIN
    assert_allclose(values(results, "slope_mean"), expected, rtol=1e-5)
    results.save("out", report=False)


def test_a_surface_comes_back_as_a_surface():
    def surface(rows):
        return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row.astype("f4")) for row in rows])

    inputs = {"t": T, "gain": surface([GAIN.ravel()])}
    results = vb.fit_image(energy, surface(Y.reshape(12, -1).T), inputs, init=INIT)
    assert_allclose(results.maps["slope_mean"].agg_data(), SLOPE.ravel(), atol=0.05)


def test_a_checkpoint_is_a_plain_path_and_gets_the_check_later():
    unchecked = fit(energy, init=INIT, checkpoint="kept", check=False)
    assert "non_gaussianity" not in unchecked.maps
    (chunk, *_) = Path("kept").glob("chunk-*")
    written = chunk.stat().st_mtime_ns
    checked = fit(energy, init=INIT, checkpoint=Path("kept"))
    assert chunk.stat().st_mtime_ns == written
    assert_allclose(values(checked, "non_gaussianity")[MASK], 1, rtol=1e-6)
    with pytest.raises(vb.InputError, match=r"data changed\. Delete it"):
        fit(energy, image=image(Y + 1), init=INIT, checkpoint="kept")
    with pytest.raises(vb.InputError, match=r"shape of the data changed.*another folder\.$"):
        fit(energy, mask=None, init=INIT, checkpoint="kept")


def test_warnings_are_recorded():
    Path("t.txt").write_text("0\n1\nn/a\n3\n4\n5\n")
    with pytest.warns(vb.FitWarning, match="1 of 6 values are missing"):
        results = fit(energy, inputs={"t": "t.txt", "gain": image(GAIN)}, init=INIT)
    assert any("NaN in 't'" in message for message in results.record["warnings"])
    assert (values(results, "status")[MASK] == vb.Status.NON_FINITE).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": Y}, "image must be a path or a nibabel image, not ndarray.*Nifti1Image"),
        ({"image": "absent.nii"}, "no file absent.nii"),
        ({"mask": MASK}, "mask must be a path or a nibabel image"),
        ({"mask": image(MASK[:2])}, "The mask in memory is on the grid"),
        ({"inputs": T}, "inputs must be a dict"),
        ({"inputs": {"y": T}}, "inputs: the name 'y' is taken"),
        ({"inputs": {0: T}}, "inputs has the key 0"),
        ({"inputs": {"gain": GAIN}}, r"inputs\['gain'\] is an array on the image's grid"),
        ({"inputs": {"gain": image(GAIN[:2])}}, r"inputs\['gain'\] is on the grid"),
        ({"inputs": {"t": "absent.txt"}}, "absent.txt: No such file.*'t'"),
        ({"inputs": {"t": T[1:], "gain": 1}}, r"6 samples, and t has shape \(5,\)"),
        ({"init": None}, "An energy needs a start"),
        ({"init": image(SLOPE)}, "init must be a dict"),
        ({"init": {"slope": SLOPE}}, r"init\['slope'\] is an array on the image's grid"),
        ({"missing": "omit"}, "Only a vbjax.Model takes missing"),
        ({"model": vb.Model(line, PRIOR), "point": ["slope"]}, "Only an energy takes point"),
        ({"model": vb.Model(line, PRIOR), "prior_mean": image(SLOPE)}, "prior_mean must be a dict"),
        ({"model": "model.py"}, "model must be a vbjax.Model or a function"),
        ({"max_iteration": 5}, "Did you mean 'max_iterations'"),
        ({"masks": None}, "Did you mean 'mask'"),
        ({"in_axes": 0}, "takes no in_axes"),
        ({"starts": 0, "image": "absent.nii"}, "starts must be"),
        ({"checkpoint": True}, "checkpoint is the path of a folder"),
        ({"samples": 9}, "samples does not fit"),
    ],
)
def test_bad_input_is_refused_in_terms_of_arguments(arguments, message):
    with pytest.raises(vb.InputError, match=message) as caught:
        fit(**{"model": energy, "init": INIT} | arguments)
    assert "--" not in str(caught.value)


@pytest.mark.quick
def test_a_forgotten_input_is_pointed_out():
    with pytest.raises(KeyError, match="If 'gain' is an input, add it to inputs, which holds 't'"):
        fit(energy, inputs={"t": T}, init=INIT)


@pytest.mark.quick
def test_every_argument_of_fit_batch_is_taken_or_has_a_remedy():
    handled = {*inspect.signature(vb.fit_image).parameters, *REMEDIES, "self", "energy"}
    for function in (vb.fit_batch, vb.Model.fit_batch):
        assert set(inspect.signature(function).parameters) <= handled


@pytest.mark.parametrize("inputs", [None, T])
def test_a_model_that_reads_inputs_by_name_asks_for_a_dict(inputs):
    with pytest.raises(vb.InputError, match="inputs is no dict"):
        vb.fit_image(vb.Model(line, PRIOR), nib.Nifti1Image(Y, np.eye(4)), inputs)
