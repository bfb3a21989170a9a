"""The CONSORT diagram."""

import textwrap
from typing import Any

from skcarra._messages import capitalised, counted
from skcarra.fitting.result import Result, result_of
from skcarra.plotting import style
from skcarra.summary.arms import Observed

_WIDTH = 24  # Characters in a box's line.
_LINE = 0.17  # Inches, as is the next.
_GAP = 0.45
_BOX = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": "0.2", "linewidth": 0.8}


def plot_flow(model: Any, ax: Any = None) -> Any:
    """Draw the CONSORT diagram: who was randomized to each arm, who was left out, and why.

    Parameters
    ----------
    model : CARTreatmentEffect
        A fitted model, or a search or a pipeline that ends in one. It knows only the rows that it
        was given, and not those who were screened.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.
    """
    result = result_of(model)
    by_arm = [_boxes(result, arm) for arm in result.arm_order]
    stages = [stage for stage in zip(*by_arm, strict=True) if any(stage)]
    top = [f"Randomized (n = {result.n_input_rows:,})"]
    in_arms = sum(loss.by_arm.get(arm, 0) for loss in result.losses for arm in result.arms)
    if in_no_arm := result.n_input_rows - result.n_rows - in_arms:
        top.append(f"In none of these arms (n = {in_no_arm:,})")
    rows = [["\n".join(top)], *([_wrapped(box) for box in stage] for stage in stages)]
    heights = [_LINE * (2 + max(text.count("\n") for text in row)) + _GAP for row in rows]

    ax = style.axes(ax, height=sum(heights), width=max(2.05 * len(by_arm), 5))
    ax.set(xlim=(-0.5, len(by_arm) - 0.5), ylim=(sum(heights) - _GAP / 2, -0.15))
    ax.set_axis_off()
    look = {"ha": "center", "va": "top", "size": 9, "bbox": _BOX, **style.PLAIN_TEXT}
    line = {"color": "0.2", "linewidth": 0.8, "zorder": 1}
    middle, fork = (len(by_arm) - 1) / 2, heights[0] - _GAP * 0.8
    ax.text(middle, 0, rows[0][0], **look)
    ax.plot([middle, middle, 0, len(by_arm) - 1], [0, fork, fork, fork], **line)
    ax.vlines(range(len(by_arm)), fork, sum(heights[:-1]), **line)
    for position, row in enumerate(rows[1:], start=1):
        for x, text in enumerate(row):
            ax.text(x, sum(heights[:position]), text or "None left out", **look)
    return ax


def _boxes(result: Result, arm: int) -> tuple[list[str], ...]:
    """Give an arm's lines at allocation, at follow-up and at analysis."""
    name, observed = result.arms[arm], Observed.of(result, arm)
    lost = {loss.reason: loss.by_arm.get(name, 0) for loss in result.losses}
    allocated = [
        f"Allocated to {style.shortened(name, 90)}",
        f"(n = {observed.rows + sum(lost.values()):,})",
    ]
    left_out = [
        f"{capitalised(reason.removeprefix('with ').partition(': ')[0])} (n\0=\0{count:,})"
        for reason, count in lost.items()
        if count
    ]
    analysed = [f"Analysed (n = {observed.rows:,})"]
    if observed.seen is not None:
        analysed.append(f"{observed.seen:,} with the outcome")
    if result.n_kept:
        analysed.append("The estimate also stands for those with no outcome")
    if "cluster" in result.counts:
        analysed.append(f"in {counted(result.counts['cluster'][arm], 'cluster')}")
    return allocated, left_out, analysed


def _wrapped(lines: list[str]) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH) for line in lines).replace("\0", " ")
