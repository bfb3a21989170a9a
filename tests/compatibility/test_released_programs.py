"""A program that follows the last release's manual still runs.

``released_names.txt`` lists that release's public names, with the parameters of each. One that has
a default ends in "=". ``released_calls.txt`` holds the examples of its manual, page by page.
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

HERE = Path(__file__).parent
NAMES = (HERE / "released_names.txt").read_text("utf-8").splitlines()
_, *PAGES = re.split("^# page: ", (HERE / "released_calls.txt").read_text("utf-8"), flags=re.M)


def test_the_names_take_the_same_arguments():
    for line in NAMES:
        path, _, listed = line.rstrip(")").partition("(")
        owner, _, name = path.rpartition(".")
        owner = pkgutil.resolve_name(owner)
        if dataclasses.is_dataclass(owner) and name in owner.__dataclass_fields__:
            continue
        value = getattr(owner, name)
        if not listed:
            continue
        positional, _, by_name = (re.findall(r"\w+=?", part) for part in listed.partition("*"))
        signature = inspect.signature(value)
        instance = ["self"] if isinstance(owner, type) else []
        names = [*instance, *(parameter.rstrip("=") for parameter in positional)]
        keywords = {parameter.rstrip("="): None for parameter in by_name}
        assert list(signature.bind(*names, **keywords).arguments)[: len(names)] == names, path
        required = [p for p in (*instance, *positional, *by_name) if not p.endswith("=")]
        signature.bind(**dict.fromkeys(required))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skcarra.exceptions.SkcarraWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.partition("\n")[0])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(page.partition("\n")[2], {"__name__": "__main__"})
    pyplot.close("all")
