"""A folder of results is either whole or plainly unfinished."""

import os
from pathlib import Path

import pytest

from vbjax.errors import InputError
from vbjax.files.folders import UNFINISHED, claim_folder, file_safe, read_record, writing_results

pytestmark = pytest.mark.quick


def write(folder, names, overwrite=False):
    with claim_folder(folder, overwrite), writing_results(folder, {}, overwrite) as drafts:
        for name in names:
            (drafts / name).touch()


def test_new_results_replace_all_of_the_old_and_nothing_else(tmp_path):
    write(tmp_path, ["a", "b"])
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match="already holds"):
        write(tmp_path, ["c"])
    write(tmp_path, ["c"], overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["c", "notes", "record.json"]
    assert read_record(tmp_path)["files"] == ["c"]


def test_a_failed_job_leaves_no_empty_folders(tmp_path):
    with pytest.raises(KeyboardInterrupt), claim_folder(tmp_path / "a/b", overwrite=False):
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == []


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(InputError, match="a is a file"):
        write(tmp_path / "a/b", [])


def test_the_next_job_clears_away_a_move_that_was_cut_short(tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(self, target):
        if target.name == "b":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            write(tmp_path, ["a", "b"])
    assert sorted(os.listdir(tmp_path)) == [UNFINISHED, "a"]
    with pytest.raises(InputError, match="no finished results"):
        read_record(tmp_path)
    write(tmp_path, ["c"])
    assert sorted(os.listdir(tmp_path)) == ["c", "record.json"]


def test_names_become_safe_for_files():
    assert file_safe("../größe_1-2 %") == "%2E%2E%2Fgröße_1-2%20%25"
