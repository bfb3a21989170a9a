"""The file in which a study keeps its draws.

It is JSON Lines: a header, then one line for each draw, in order. A last line that
an interruption cut short is ignored, and overwritten when the study resumes.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from skcarra.exceptions import SkcarraError

FORMAT = {"format": "skcarra-study", "version": 1}

# {"effect": truth, "results": {estimator: error text, or {output: list of FIELDS}}}
Draw = dict[str, Any]
FIELDS = "estimate", "std_error", "pvalue", "ci_lower", "ci_upper"


def read(path: Path) -> tuple[dict[str, Any], list[Draw]]:
    """Return a file's settings and its complete draws."""
    try:
        header, *draws = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        kind, version = header["format"], header["version"]
    except (ValueError, TypeError, KeyError):
        kind = version = None
    if kind != FORMAT["format"]:
        raise SkcarraError(
            f"{path} is not a study's checkpoint, or is damaged. It was left as it is."
        )
    if version != FORMAT["version"]:
        raise SkcarraError(f"{path} has format version {version}, which needs a newer skcarra.")
    return header["settings"], draws


def create(path: Path, settings: dict[str, Any]) -> None:
    """Start a file with its header."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(json.dumps(FORMAT | {"settings": settings}).encode() + b"\n")


def discard_partial_line(path: Path) -> None:
    """Cut a file back to its last complete line."""
    os.truncate(path, path.read_bytes().rindex(b"\n") + 1)


def append(path: Path, draws: Sequence[Draw]) -> None:
    """Add draws to the end of a file."""
    with path.open("ab") as file:
        file.write("".join(json.dumps(draw) + "\n" for draw in draws).encode())
