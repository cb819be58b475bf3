import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbjax as vb
from vbjax.files.store import DamagedFileError, read_store, write_store

ARRAYS = {
    "fortran": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "scalar": np.array(True),
    "empty": np.zeros((0, 2), np.int32),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.npz"
    vb.fit_glm([1.0, 2.0, 2.0, 4.0], np.ones(4)).save(path)
    return path


@pytest.mark.quick
def test_a_flip_in_any_byte_of_a_store_is_refused_or_harmless(tmp_path):
    path = tmp_path / "a.npz"
    write_store(path, "test", 1, [1], ARRAYS, durable=False)
    whole = path.read_bytes()
    harmless = 0
    for place in range(len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            content, arrays = read_store(path, "test", 1)
        except DamagedFileError:
            continue
        harmless += 1
        assert content == [1]
        np.testing.assert_equal(arrays, ARRAYS)
    assert harmless  # such as the dates


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_flipped_bit_in_a_fit_is_refused_or_harmless(saved, data):
    damaged = bytearray(saved.read_bytes())
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    path = saved.with_name("damaged.npz")
    path.write_bytes(damaged)
    try:
        fit = vb.load(path)
    except vb.InputError:
        return
    fit.save(path, overwrite=True)
    with np.load(path) as found, np.load(saved) as expected:
        np.testing.assert_equal(dict(found), dict(expected))


@pytest.mark.quick
def test_an_array_cannot_claim_more_than_it_holds(tmp_path):
    write_store(tmp_path / "a.npz", "test", 1, None, {})
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("array0.npy", claim.getvalue())
    with pytest.raises(DamagedFileError):
        read_store(tmp_path / "a.npz", "test", 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header.update(version=2, content=None),
        lambda header: header["content"].update(record="LaterFit"),
        lambda header: header["content"]["fields"].update(later=None),
        lambda header: header["content"]["fields"].update(status={"status": 99}),
        lambda header: header["content"]["fields"].update(mean={"sparse": "array0"}),
    ],
)
def test_a_fit_from_a_later_release_asks_for_an_upgrade(saved, tmp_path, change):
    with np.load(saved) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez_compressed(tmp_path / "later.npz", **arrays)
    with pytest.raises(vb.InputError, match=r"later\.npz.*Upgrade"):
        vb.load(tmp_path / "later.npz")
