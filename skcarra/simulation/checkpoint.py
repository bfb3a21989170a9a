"""The file in which a study keeps its draws.

It is JSON Lines: a header, then one line for each draw, in order. A last line that
an interruption cut short is ignored, and overwritten when the study resumes.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from skcarra.exceptions import SkcarraError

FORMAT = {"format": "skcarra-study", "version": 1}

# {"effect": truth, "results": {estimator: error text, or {output: list of FIELDS}}}
Draw = dict[str, Any]
FIELDS = "estimate", "std_error", "pvalue", "ci_lower", "ci_upper"


def read(path: Path) -> tuple[dict[str, Any], list[Draw]]:
    records: list[Any] = []
    try:
        for line in path.read_bytes().split(b"\n")[:-1]:
            record = json.loads(line)
            if records:
                is_sound = _is_draw(record, records[0]["settings"])
            else:
                is_sound = _is_header(record, path)
            if not is_sound:
                break
            records.append(record)
        else:
            return records[0]["settings"], records[1:]
    except SkcarraError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    message = (
        f"{path} is not a study's checkpoint, or is damaged at line {len(records) + 1:,}. It was "
        "left as it is."
    )
    if records:
        message += " A copy of the lines before that one will open."
    raise SkcarraError(message)


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Open a file to append to, alone. The system lifts the lock even if the process is killed."""
    marker = Path(f"{path.resolve()}.lock")
    try:
        with FileLock(marker, blocking=False), path.open("ab", buffering=0) as file:
            try:
                yield file
            finally:
                with suppress(OSError):  # Windows removes it only on release.
                    marker.unlink()
    except Timeout:
        raise SkcarraError(
            f"Another study is writing to {path}. Wait for it, or choose another checkpoint."
        ) from None


def append(file: BinaryIO, record: dict[str, Any]) -> None:
    file.write(json.dumps(record).encode() + b"\n")


def _is_header(header: Any, path: Path) -> bool:
    if header["format"] != FORMAT["format"]:
        return False
    version = header["version"]
    if version != FORMAT["version"]:
        raise SkcarraError(f"{path} has format version {version}, which needs a newer skcarra.")
    settings = header["settings"]
    names = settings["estimators"]
    described = settings.get("parameters", {}).values()
    texts = isinstance(names, list) and names and all(type(v) is str for v in (*names, *described))
    return bool(texts) and 0 < settings["level"] < 1 and isinstance(settings["null"], float)


def _is_draw(draw: Any, settings: dict[str, Any]) -> bool:
    results = draw["results"]
    outputs = [
        v for found in results.values() if not isinstance(found, str) for v in found.values()
    ]
    numbers = [draw["effect"], *(value for output in outputs for value in output)]
    return (
        results.keys() == set(settings["estimators"])
        and all(len(output) == len(FIELDS) for output in outputs)
        and all(isinstance(number, float) for number in numbers)
    )
