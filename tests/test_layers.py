"""Data flows one way: each layer imports only from those below it, and nothing forms a cycle."""

import ast
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import skcarra

PACKAGE = Path(skcarra.__file__).parent
LAYERS = [
    {"_compat", "_typing", "_version", "exceptions"},
    {"_messages"},
    {"_memory", "_validation"},
    {"core", "_parallel"},
    {"inputs"},
    {"adjustment", "planning"},
    {"randomization", "estimands"},
    {"fitting", "datasets"},
    {"diagnostics"},
    {"summary", "sources"},
    {"_steps", "_score"},
    {"_base", "sequential", "simulation"},
    {"estimator"},
    {"model_selection"},
    {"questions"},
    {"_analyze", "plotting"},
    {"__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
REQUIRED = {
    "dateutil",
    "filelock",
    "joblib",
    "narwhals",
    "numpy",
    "pylatexenc",
    "scipy",
    "sklearn",
    "threadpoolctl",
    "wcwidth",
}
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))


def imports_of(path):
    """List what a file imports, each as the parts of its dotted name."""
    for node in ast.walk(ast.parse((PACKAGE / path).read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from (prefix + alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("path", SOURCES, ids=str)
def test_imports(path):
    owner = path.parts[0].removesuffix(".py")
    libraries = {"numpy", "scipy"} if owner == "core" else REQUIRED
    for top, *rest in imports_of(path):
        if top == "skcarra":
            assert rest[0] == owner or HEIGHT[rest[0]] < HEIGHT[owner], rest
        elif top not in sys.stdlib_module_names:
            assert top in libraries, top
            assert not any(part.startswith("_") for part in rest), rest


def neighbours(imports):
    """Find, at any depth, which files and folders of one folder import which others."""
    graph = {}
    for source, target in imports:
        for depth, (one, other) in enumerate(zip(source, target, strict=False)):
            if one != other:
                graph.setdefault((*source[:depth], one), set()).add((*source[:depth], other))
                break
    return graph


def test_no_files_or_folders_import_each_other():
    imports = [
        (path.with_suffix("").parts, rest)
        for path in SOURCES
        for top, *rest in imports_of(path)
        if top == "skcarra"
    ]
    TopologicalSorter(neighbours(imports)).prepare()

    between_subfolders = [
        (("core", "a", "x"), ("core", "b", "y")),
        (("core", "b", "z"), ("core", "a", "w")),
    ]
    with pytest.raises(CycleError):
        TopologicalSorter(neighbours(between_subfolders)).prepare()


def test_the_tests_folders_mirror_the_source():
    def folders(root):
        return {path.parent.name for path in root.glob("*/__init__.py")}

    assert folders(Path(__file__).parent) == folders(PACKAGE) | {"compatibility"}


def test_no_two_files_share_a_name():
    names = [path.stem for path in SOURCES if path.stem != "__init__"]
    assert len(set(names)) == len(names)
