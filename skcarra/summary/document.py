"""A report of tables, figures and text, as a Word document or as one HTML file."""

import base64
import html
import io
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
from sklearn.base import BaseEstimator

from skcarra._messages import about
from skcarra.core.effects import Effect
from skcarra.exceptions import SkcarraError
from skcarra.fitting.result import innermost, result_of
from skcarra.inputs.containers import column_names, is_frame
from skcarra.summary.comparison import results_table
from skcarra.summary.formatting import label
from skcarra.summary.report import Summary
from skcarra.summary.sheet import cell_text
from skcarra.summary.table import Column, Table, Tabulated, html_paragraph, html_text
from skcarra.summary.word import WordDocument

_DOTS_PER_INCH = 200


class Heading(NamedTuple):
    """A heading. Level 0 is the title."""

    text: str
    level: int


class Picture(NamedTuple):
    """A figure as PNG, with its size in inches."""

    png: bytes
    width: float
    height: float


Block = Heading | Picture | Table | str


def write_report(
    path: str | os.PathLike[str], parts: Mapping[Any, Any], *, title: str | None = None
) -> None:
    """Write tables, figures and text to one file, for co-authors.

    Parameters
    ----------
    path : str or path-like
        It ends in ".docx", which needs python-docx, or in ".html", which needs no other file and no
        network. If anything fails, an earlier file is left whole.
    parts : mapping
        By heading: a table, a result, a fitted model, a matplotlib figure or Axes, text, a data
        frame, or a list of those. A model stands for its flow, its effects and its methods.
    title : str, optional
        The title of the report.
    """
    path = Path(path)
    if path.suffix.lower() not in (".docx", ".html"):
        raise SkcarraError(f"path must end in .docx or .html; got {path.name!r}.")
    if not isinstance(parts, Mapping) or isinstance(parts, Tabulated) or not parts:
        raise SkcarraError('parts must map headings to their contents, as in {"Results": model}.')
    if not path.parent.is_dir():
        raise SkcarraError(f"The folder {str(path.parent)!r} does not exist.")
    blocks: list[Block] = [] if title is None else [Heading(label(title), 0)]
    for heading, part in parts.items():
        with about(label(heading)):
            blocks += [Heading(label(heading), 1), *_blocks(heading, part)]
    written = _html(blocks) if path.suffix.lower() == ".html" else _word(blocks)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (draft := Path(folder, path.name)).write_bytes(written)
        draft.replace(path)


def _blocks(name: Any, part: Any) -> Iterator[Block]:
    if isinstance(part, str):
        yield from filter(None, (label(text).strip() for text in part.split("\n\n")))
    elif isinstance(part, Table):
        yield part
    elif isinstance(part, Summary):
        yield from _blocks(name, [*part._answer(), *part._printed_tables(), *part._beneath()])
    elif isinstance(part, Tabulated) and not hasattr(part, "_lines"):  # A family is set out below.
        yield part.table
    elif isinstance(part, list | tuple):
        for each in part:
            yield from _blocks(name, each)
    elif isinstance(part, BaseEstimator):
        result_of(part)  # It raises unless this is a fitted model of ours.
        summary = innermost(part).summary()
        has_arms = len(summary._result.arms) > 1
        effects = results_table({name: part}, layout="clinical") if has_arms else summary.effects
        yield from (summary.flow, effects, summary.methods)
    elif isinstance(part, Mapping | Effect) or hasattr(part, "_section"):
        yield results_table(part if isinstance(part, Mapping) else {name: part}, layout="clinical")
    elif is_frame(part):
        columns = [Column("", label(key), _in_a_cell) for key in column_names(part)]
        yield Table("", columns, nw.from_native(part).rows())
    elif hasattr(getattr(part, "figure", None), "savefig"):
        figure, png = part.figure, io.BytesIO()
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
        yield Picture(png.getvalue(), *figure.get_size_inches())
    else:
        raise SkcarraError(
            f"Expected a table, a result, a model, a figure or text; got {part!r:.60}."
        )


def _in_a_cell(value: Any) -> str:
    return cell_text(None if isinstance(value, float) and value != value else value)


def _html(blocks: Sequence[Block]) -> bytes:
    def written(block: Block) -> str:
        if isinstance(block, Heading):
            return f"<h{block.level + 1}>{html_text(block.text)}</h{block.level + 1}>"
        if isinstance(block, Picture):
            source = f"data:image/png;base64,{base64.b64encode(block.png).decode()}"
            return f'<img alt="" style="width:{block.width:g}in;max-width:100%" src="{source}">'
        return block.to_html() if isinstance(block, Table) else html_paragraph(block)

    title = html.escape(next(block.text for block in blocks if isinstance(block, Heading)))
    head = f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>'
    body = '<body style="font-family:sans-serif;margin:2em">'
    return "\n".join([head, body, *map(written, blocks), "</body></html>\n"]).encode()


def _word(blocks: Sequence[Block]) -> bytes:
    document = WordDocument([block for block in blocks if isinstance(block, Table)])
    for block in blocks:
        if isinstance(block, Heading):
            document.add_heading(*block)
        elif isinstance(block, Picture):
            document.add_picture(*block)
        elif isinstance(block, Table):
            document.add_table(block)
        else:
            document.add_text(block)
    return document.to_bytes()
