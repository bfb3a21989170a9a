"""Time and peak memory of a whole fit, as ratios to other programs within one run."""

import contextlib
import io
import os
import platform
import statistics
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from report import markdown, publish
from sklearn.utils import Bunch

from skcarra import CARTreatmentEffect
from skcarra.randomization import assign

with contextlib.redirect_stdout(io.StringIO()):
    from sreg import sreg

MILLION = 1_000_000, 100, 20
# Rows, features and strata: the most time against the loop, and the least gain on sreg.
TARGETS = {
    (400, 40, 2): (None, 30),
    (100_000, 50, 10): (1.0, 15),
    MILLION: (0.7, 15),
    (8_000, 800, 2): (1.0, None),
    (200_000, 5, 2_000): (1.0, 100),
}


def make_trial(n, k, n_strata):
    rng = np.random.default_rng(0)
    X, strata = rng.standard_normal((n, k)), rng.integers(n_strata, size=n)
    treatment = assign(strata, "sbr", rng)
    y = X @ np.full(k, k**-0.5) + treatment + rng.standard_normal(n)
    return Bunch(X=X, y=y, treatment=treatment, strata=strata)


def skcarra(trial, **options):
    return CARTreatmentEffect(**options).fit(**trial).effect(estimator="adjusted").estimate


def over_cells(intercept, trial):
    """Loop over the cells as a careful user would, sorting once."""
    order, estimate = np.argsort(trial.strata, kind="stable"), 0.0
    for rows in np.split(order, np.bincount(trial.strata).cumsum()[:-1]):
        X, y, treated = trial.X[rows], trial.y[rows], trial.treatment[rows] == 1
        design = np.column_stack([np.ones(len(rows)), X - X.mean(axis=0)])
        effect = intercept(design[treated], y[treated]) - intercept(design[~treated], y[~treated])
        estimate += effect * len(rows) / len(order)
    return estimate


lstsq_loop = partial(over_cells, lambda X, y: np.linalg.lstsq(X, y, rcond=None)[0][0])
statsmodels_loop = partial(over_cells, lambda X, y: sm.OLS(y, X).fit(cov_type="HC3").params[0])


def by_sreg(trial):
    X = pd.DataFrame(trial.X, copy=False).add_prefix("x")
    with warnings.catch_warnings(action="ignore"):
        found = sreg(*map(pd.Series, (trial.y, trial.strata + 1, trial.treatment)), X=X)
    return np.ravel(found["tau_hat"])[0]


def interleave(calls, rounds=5, patience=10.0):
    """Give each call's median time and its result. A call sits out once it has had its time."""
    times, results = {name: [] for name in calls}, {}
    for _ in range(rounds):
        for name, call in calls.items():
            if sum(times[name]) < patience or min(times[name]) < patience / 2:
                time.sleep(0.15)  # Let the last call's BLAS threads stop spinning.
                start, count = time.perf_counter(), 0
                while time.perf_counter() - start < 0.2:
                    results[name], count = call(), count + 1
                times[name].append((time.perf_counter() - start) / count)
    return {name: statistics.median(found) for name, found in times.items()}, results


def peak_memory(call):
    """Measure the bytes that Python and NumPy allocate; LAPACK's workspace is not seen."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against(value, target, at_most=True):
    text = f"{value:.2f}" if value < 20 else f"{value:,.0f}"
    if target is None:
        return text
    met = value <= target if at_most else value >= target
    return f"{text} ({'≤' if at_most else '≥'} {target:g}{'' if met else ', **missed**'})"


def shape_name(shape):
    return " / ".join(f"{value:,}" for value in shape)


def comparison():
    time_rows, memory_rows = [], []
    for shape, (loop_target, sreg_target) in TARGETS.items():
        trial = make_trial(*shape)
        methods = {
            "skcarra": skcarra,
            "loop": lstsq_loop,
            "statsmodels": statsmodels_loop,
            "sreg": by_sreg,
        }
        calls = {name: partial(method, trial) for name, method in methods.items()}
        floor = {"floor": partial(np.matmul, trial.X.T, trial.X)}
        times, estimates = interleave(calls | floor, rounds=15 if shape[0] < 1000 else 5)
        for name in methods:
            np.testing.assert_allclose(
                estimates[name], estimates["skcarra"], rtol=1e-8, err_msg=name
            )
        ours = times["skcarra"]
        time_rows.append(
            [
                shape_name(shape),
                f"{1000 * ours:,.1f}",
                against(ours / times["loop"], loop_target),
                against(times["sreg"] / ours, sreg_target, at_most=False),
                against(times["statsmodels"] / ours, None),
                against(ours / times["floor"], None),
            ]
        )
        print(time_rows[-1], times, flush=True)
        # Tracing slows a program several times over, so the slowest runs go untraced.
        peaks = (peak_memory(call) if times[name] < 30 else None for name, call in calls.items())
        ratios = ("not run" if peak is None else f"{peak / trial.X.nbytes:.2f}" for peak in peaks)
        memory_rows.append([shape_name(shape), *ratios])
    shape = "rows / features / strata"
    headings = [shape, "skcarra, ms", "time over the loop's", "times faster than sreg"]
    headings += ["times faster than statsmodels", "time over `X.T @ X`"]
    publish("speed.md", "time", markdown(headings, time_rows))
    publish("speed.md", "memory", markdown([shape, *methods], memory_rows))


def variants():
    trial = make_trial(*MILLION)
    names = np.array([f"site {s}" for s in range(MILLION[2])])
    frame = Bunch(
        X=pd.DataFrame(trial.X).add_prefix("x"),
        y=pd.Series(trial.y),
        treatment=pd.Series(np.array(["placebo", "drug"])[trial.treatment]),
        strata=pd.Series(names[trial.strata]),
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "X.npy", trial.X)
        mapped = np.load(Path(folder) / "X.npy", mmap_mode="r")
        # Each has its input, its options, and its targets for time and for memory.
        cases = {
            "default": (trial, {}, None, 0.5),
            "one stratum": (trial | {"strata": None}, {}, None, 0.5),
            "float32": (trial | {"X": trial.X.astype(np.float32)}, {}, None, 0.5),
            "memory-mapped": (trial | {"X": mapped}, {}, None, 0.5),
            '`slopes="pooled"`': (trial, {"slopes": "pooled"}, None, 0.5),
            '`slopes="both"`': (trial, {"slopes": "both"}, 2.5, None),
            "`n_jobs=2`": (trial, {"n_jobs": 2}, None, None),
            "pandas, with string labels": (frame, {"control": "placebo"}, 1.5, None),
        }
        calls = {name: partial(skcarra, case[0], **case[1]) for name, case in cases.items()}
        times, estimates = interleave(calls, rounds=3, patience=30)
        np.testing.assert_allclose(estimates["`n_jobs=2`"], estimates["default"], rtol=1e-10)
        rows = [
            [
                name,
                against(times[name] / times["default"], time_target),
                against(
                    peak_memory(calls[name]) / (4 if name == "float32" else 8) / trial.X.size,
                    memory_target,
                ),
            ]
            for name, (_, _, time_target, memory_target) in cases.items()
        ]
    publish(
        "speed.md", "variants", markdown(["case", "time over the default's", "memory over X"], rows)
    )


def scaling():
    rows = []
    for small, large in (
        ((100_000, 100, 20), MILLION),
        ((1_000_000, 20, 20), (10_000_000, 20, 20)),
        ((200_000, 5, 200), (200_000, 5, 2_000)),
        ((200_000, 5, 2_000), (2_000_000, 5, 20_000)),
    ):
        calls = {shape: partial(skcarra, make_trial(*shape)) for shape in (small, large)}
        times, _ = interleave(calls, rounds=3, patience=60)
        memory = peak_memory(calls[large]) / peak_memory(calls[small])
        ratios = against(times[large] / times[small], 12), against(memory, 12)
        rows.append([shape_name(small), shape_name(large), *ratios, f"{times[large]:.2f}"])
    publish("speed.md", "scaling", markdown(["from", "to", "time", "memory", "seconds"], rows))


def assignment():
    factors = np.random.default_rng(0).integers([4, 5], size=(1_000_000, 2))
    methods = "srs", "wei", "bcd", "sbr", "blocks", "minimization"
    times, _ = interleave({m: partial(assign, factors, m, 0) for m in methods}, rounds=1)
    publish("speed.md", "assignment", markdown(methods, [[f"{times[m]:.2f} s" for m in methods]]))


def hardware():
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = (
            line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line
        )
        processor = next(names, processor).strip()
    packages = "numpy", "scipy", "scikit-learn", "pandas", "statsmodels", "sreg"
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    system = f"{os.cpu_count()} cores ({processor}), {platform.system()}"
    publish("speed.md", "hardware", f"{system}, Python {platform.python_version()}, {versions}.")


if __name__ == "__main__":
    for section in (hardware, comparison, variants, scaling, assignment):
        section()
