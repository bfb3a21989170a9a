"""Programs written against the second release keep working. Expected values are its own."""

import json
import shutil

import pytest
from numpy.testing import assert_allclose

from skcarra.simulation import load_study
from tests.compatibility import observe_second as observe
from tests.compatibility.test_release import NO_DEFAULT, assert_kept

RELEASE = json.loads((observe.HERE / "second_release.json").read_text())


def pinned(section):
    return {k.partition("/")[2]: v for k, v in RELEASE.items() if k.startswith(f"{section}/")}


def test_parameters_keep_their_names_positions_and_defaults():
    current = observe.signatures()
    for name, then in pinned("signatures").items():
        now = current[name]
        if then is None:
            continue
        assert now[: len(then)] == then or keeps_its_keywords(now, then), name
        assert all(p[2] != NO_DEFAULT for p in now if p not in then), name


def keeps_its_keywords(now, then):
    """A new parameter may come between the positional ones and those that need their name."""
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    return now[: len(positional)] == positional and [p for p in now if p in then] == then


def test_results_keep_their_members():
    assert observe.members() == pinned("members")


@pytest.mark.parametrize("name", pinned("numbers"))
def test_numbers(name):
    assert_kept(observe.numbers(name), pinned("numbers")[name])


def test_frames_keep_their_rows_and_columns():
    current = observe.frames()
    for name, then in pinned("frames").items():
        assert list(current[name]) == list(then), name
        assert_kept(current[name], then)


def test_a_stored_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    shutil.copy(observe.HERE / "second_study.jsonl", path)
    stored = path.read_bytes()
    assert load_study(path)["learner"].n_draws == 6
    resumed, fresh = observe.study(9, path), observe.study(9)
    assert path.read_bytes().startswith(stored)
    for name, draws in fresh.draws.items():
        assert_allclose(resumed.draws[name]["pvalue"], draws["pvalue"], rtol=1e-7)
