"""Run resumable studies, and write tables into the manual so that none is copied by hand."""

import math
import re
import time
import zlib
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from skcarra import Effect
from skcarra.simulation import run_study

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
CHECKPOINTS = ROOT / "benchmarks" / "checkpoints"


def run(name, estimators, generate, n_draws, seeded_as=None, **options):
    """Run or resume a study on all cores. Its seed comes from its name, not from a choice."""
    start = time.perf_counter()
    study = run_study(
        estimators,
        generate,
        n_draws,
        random_state=zlib.crc32((seeded_as or name).encode()),
        n_jobs=-1,
        checkpoint=CHECKPOINTS / f"{re.sub(r'[^A-Za-z0-9.]+', '-', name)}.jsonl",
        **options,
    )
    print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    return study


def in_blocks(strata, shares, rng):
    """Give each arm its share of each stratum: ``shares`` is (strata, arms), and is recycled."""
    shares = np.resize(shares, (strata.max() + 1, np.shape(shares)[-1]))
    arms = np.empty(len(strata), dtype=int)
    for stratum, own in enumerate(shares):
        rows = np.flatnonzero(strata == stratum)
        places = (rng.permutation(len(rows)) + 0.5) / len(rows)
        arms[rows] = np.searchsorted(np.cumsum(own), places)
    return arms


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, name, text):
    """Print text, and put it between a page's <!-- name --> and <!-- end --> marks."""
    print(f"\n[{page}: {name}]\n{text}", flush=True)
    path = DOCS / page
    marks = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = marks.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} needs one section marked {name!r}; it has {count}.")
    path.write_text(updated, "utf-8")


def percent(rate):
    return f"{100 * rate:.1f}"


def variance_ratio(study, top, bottom):
    """Give a ratio of variances on shared draws, with its Monte Carlo error."""
    a, b = ((e - e.mean()) ** 2 for e in (study.draws[name]["estimate"] for name in (top, bottom)))
    ratio = a.mean() / b.mean()
    return f"{ratio:.3f} ({(a - ratio * b).std() / b.mean() / math.sqrt(len(a)):.3f})"


def as_effect(test):
    """Give a normal statistic with a test's p-value, so that a study counts its rejections."""
    statistic = -ndtri(test.pvalue / 2)
    return Effect(statistic, 1.0, math.inf, np.ones(1), np.ones((1, 1)))


def verdict(rejects):
    """Give an effect that a study counts as a rejection, or not."""
    return Effect(9.0 * rejects, 1.0, math.inf, np.ones(1), np.ones((1, 1)))
