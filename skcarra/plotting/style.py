"""What all the figures share."""

import textwrap
from collections.abc import Sequence
from typing import Any

from skcarra._optional import require
from skcarra.summary.formatting import label

# Okabe and Ito's palette, without its yellow. Markers differ too, for print in grey.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000"
_MARKERS = "osD^vP"
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def series(position: int) -> dict[str, Any]:
    """Choose the colour and the marker of a series."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
    }


def axes(ax: Any, height: float = 3.8, width: float = 7) -> Any:
    """Use the caller's Axes, or make one."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(value: Any, width: int = 38) -> str:
    """Cut the middle out of a long label, since labels tend to differ at their ends."""
    text = label(value)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-(width // 2 - 1) :]}"


def wrapped(value: Any, width: int = 28) -> str:
    """Break a long label into at most about three lines."""
    return textwrap.fill(shortened(value, 3 * width), width)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], beside: bool = False) -> None:
    """Put a legend outside the plot, with its names as plain text."""
    place = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "ncols": 5 if max(map(len, names)) < 12 else 3,
        "columnspacing": 1,
        "handletextpad": 0.2,
    }
    if beside:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(names) // 20}
    # Names are set afterwards, as matplotlib hides any that begin with an underscore.
    drawn = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small", **place)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)


def percent_axis(axis: Any) -> None:
    """Write an axis of fractions as percentages."""
    sign = r"\%" if require("matplotlib", "plot").rcParams["text.usetex"] else "%"
    axis.set_major_formatter(lambda value, _: f"{round(100 * value, 6):zg}{sign}")


def note(ax: Any, row: float, text: str) -> None:
    """Write across a row that has nothing to draw."""
    place = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
    ax.text(
        0.5, row, text, color="0.35", style="italic", backgroundcolor="white", **place, **PLAIN_TEXT
    )


def beside(ax: Any, row: float, text: str) -> None:
    """Write in the right margin of a row."""
    place = {"xycoords": ax.get_yaxis_transform(), "xytext": (6, 0), "textcoords": "offset points"}
    ax.annotate(text, (1, row), va="center", fontsize="small", **place, **PLAIN_TEXT)
