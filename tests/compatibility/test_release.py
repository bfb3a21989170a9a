"""Programs written against a release keep working. Expected values are the release's own."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcarra.simulation import load_study
from tests.compatibility import observe

RELEASE = json.loads((observe.HERE / "release_0_1.json").read_text())
NO_DEFAULT = "<class 'inspect._empty'>"


def pinned(section):
    return {k.partition("/")[2]: v for k, v in RELEASE.items() if k.startswith(f"{section}/")}


def assert_kept(now, then):
    for name, values in then.items():
        if any(isinstance(value, float) for value in values):
            found, expected = (np.array(v, dtype=float) for v in (now[name], values))
            assert_allclose(found, expected, rtol=1e-8, atol=1e-11, err_msg=name)
        else:
            assert now[name] == values, name


def test_parameters_keep_their_names_positions_and_defaults():
    current = observe.signatures()
    for name, then in pinned("signatures").items():
        now = current[name]
        if then is None:
            continue
        positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [p for p in now if p in then] == then, name
        assert all(p[2] != NO_DEFAULT for p in now if p not in then), name


@pytest.mark.parametrize("name", pinned("numbers"))
def test_numbers(name):
    now = observe.other_numbers() if name == "other" else observe.of_fit(name)
    assert_kept(now, pinned("numbers")[name])


def test_frames_keep_their_rows_and_columns():
    current = observe.frames()
    for name, then in pinned("frames").items():
        assert list(current[name])[: len(then)] == list(then), name
        assert_kept(current[name], then)


def test_a_stored_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    shutil.copy(observe.HERE / "study_0_1.jsonl", path)
    stored = path.read_bytes()
    assert load_study(path)["both"].n_draws == 6
    resumed, fresh = observe.study(9, path), observe.study(9)
    assert path.read_bytes().startswith(stored)
    for name, draws in fresh.draws.items():
        assert_allclose(resumed.draws[name]["pvalue"], draws["pvalue"], rtol=1e-7)
