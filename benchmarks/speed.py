"""Time and peak memory, as ratios within one run. Arguments name the sections to run."""

import contextlib
import io
import os
import platform
import statistics
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from importlib.metadata import version
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
from matplotlib import pyplot
from report import QUICK, lines_of, publish
from sklearn.utils import Bunch

import skcarra as sk
from skcarra import CARTreatmentEffect, analyze, estimands, plotting
from skcarra.randomization import assign, match

SIZES = (300,) * 4 if QUICK else (300, 30_000, 100_000, 1_000_000)
MILLION = SIZES[-1]


def interleave(calls, rounds=5, patience=4.0, pause=0.1):
    """Give each call's median time and its result. A call sits out once it has had its time."""
    times, results = {name: [] for name in calls}, {}
    for _ in range(1 if QUICK else rounds):
        for name, call in calls.items():
            if sum(times[name]) < patience:
                time.sleep(0 if QUICK else pause)  # BLAS threads spin for a while.
                start, count = time.perf_counter(), 0
                while not count or (not QUICK and time.perf_counter() - start < 0.05):
                    results[name], count = call(), count + 1
                times[name].append((time.perf_counter() - start) / count)
    return {name: statistics.median(found) for name, found in times.items()}, results


def make_trial(n, k, n_strata):
    rng = np.random.default_rng(0)
    X, strata = rng.standard_normal((n, k)), rng.integers(n_strata, size=n)
    treatment = assign(strata, "sbr", rng)
    y = X @ np.full(k, k**-0.5) + treatment + rng.standard_normal(n)
    return Bunch(X=X, y=y, treatment=treatment, strata=strata)


def over_cells(intercept, trial):
    """Loop over the cells as a careful user would, sorting once."""
    order, estimate = np.argsort(trial.strata, kind="stable"), 0.0
    for rows in np.split(order, np.bincount(trial.strata).cumsum()[:-1]):
        X, y, treated = trial.X[rows], trial.y[rows], trial.treatment[rows] == 1
        design = np.column_stack([np.ones(len(rows)), X - X.mean(axis=0)])
        effect = intercept(design[treated], y[treated]) - intercept(design[~treated], y[~treated])
        estimate += effect * len(rows) / len(order)
    return estimate


def peak_memory(call):
    """Measure the bytes that Python and NumPy allocate; LAPACK's workspace is not seen."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def by_skcarra(trial):
    return CARTreatmentEffect().fit(**trial).effect(estimator="adjusted").estimate


def by_sreg(trial):
    with contextlib.redirect_stdout(io.StringIO()):
        from sreg import sreg
    X = pd.DataFrame(trial.X, copy=False).add_prefix("x")
    found = sreg(*map(pd.Series, (trial.y, trial.strata + 1, trial.treatment)), X=X)
    return np.ravel(found["tau_hat"])[0]


def peers():
    """Compare one fit with other programs' on the same estimate."""
    methods = {
        "skcarra": by_skcarra,
        "a loop of lstsq": partial(over_cells, lambda X, y: np.linalg.lstsq(X, y)[0][0]),
        "statsmodels": partial(over_cells, lambda X, y: sm.OLS(y, X).fit(cov_type="HC3").params[0]),
        "sreg": by_sreg,
    }
    rows = []
    for shape in (400, 40, 2), (100_000, 50, 10), (8_000, 400, 2), (50_000, 5, 500):
        trial = make_trial(*shape)
        times, estimates = interleave(
            {name: partial(f, trial) for name, f in methods.items()}, 3, 2
        )
        np.testing.assert_allclose(list(estimates.values()), estimates["skcarra"], rtol=1e-8)
        ours = times.pop("skcarra")
        name = " / ".join(f"{count:,}" for count in shape)
        rows.append([name, f"{ours:.3f}", *(f"{ours / other:.3f}" for other in times.values())])
    headings = ["rows / features / strata", "seconds", *(f"over {name}" for name in times)]
    publish("speed peers", lines_of(headings, rows))


def frame_of(n, k, n_outcomes=1, n_strata=1):
    trial, rng = make_trial(n, k, n_strata), np.random.default_rng(1)
    outcomes = {f"y{i}": trial.y + rng.standard_normal(n) for i in range(n_outcomes)}
    frame = pd.DataFrame(trial.X).add_prefix("x")
    return frame.assign(**outcomes, variant=trial.treatment, site=trial.strata), list(frame)


def ten_metrics(container):
    import tea_tasting

    frame = container(frame_of(MILLION, 1, 10)[0])
    names = {f"y{i}": f"y{i}" for i in range(10)}
    theirs = tea_tasting.Experiment({name: tea_tasting.Mean(name, "x0") for name in names})
    return partial(analyze, frame, names, "variant", covariates=["x0"]), partial(
        theirs.analyze, frame
    )


def ten_regressions():
    import pyfixest

    frame, names = frame_of(MILLION // 10, 30, 10, 20)
    outcomes = {f"y{i}": f"y{i}" for i in range(10)}
    formula = f"{' + '.join(outcomes)} ~ variant + {' + '.join(names)} | site"
    ours = partial(analyze, frame, outcomes, "variant", covariates=names, strata="site")
    return ours, partial(pyfixest.feols, formula, frame, vcov="HC1")


def large_fit():
    trial = make_trial(MILLION * 6 // 10, 80, 1 if QUICK else 20)
    return partial(by_skcarra, trial), partial(np.matmul, trial.X.T, trial.X)


def visits():
    frame, names = frame_of(max(MILLION // 5, 300), 20, 4)
    left = np.random.default_rng(2).random((len(frame), 4)).cumsum(axis=1) > 2.3
    frame = frame.assign(**frame.filter(like="y").mask(left))
    fit = partial(analyze, frame, "y3", "variant", covariates=names)
    return partial(sk.visit_effects, fit(), y=["y0", "y1", "y2", "y3"]), fit


def dates():
    """Give each call other dates, so that none finds them parsed already."""
    frame, names = frame_of(500, 3)
    days = [
        pd.Series(pd.to_datetime(1100 * shift + np.arange(500) * 7 % 1100, unit="D"))
        for shift in range(-10, 40)
    ]
    fit = partial(analyze, outcome="y0", treatment="variant", covariates=[*names, "day"])
    as_text = cycle([frame.assign(day=day.dt.strftime("%d/%m/%Y")) for day in days])
    as_dates = cycle([frame.assign(day=day) for day in days])
    return lambda: fit(next(as_text)), lambda: fit(next(as_dates))


def moderators():
    frame, names = frame_of(MILLION, 20)
    fit = partial(analyze, frame, "y0", "variant", covariates=names)
    return partial(sk.moderator_effects, fit()), fit


OWN_TARGETS = [
    ("a fit of 600,000 rows and 80 features", "one X.T @ X", 4, large_fit),
    (
        "visit_effects of four visits, 200,000 rows, 20 covariates",
        "analyze of the last",
        10,
        visits,
    ),
    ("analyze of 500 rows, with dates as text", "real dates", 1.5, dates),
    ("moderator_effects of a million rows, 20 moderators", "analyze", 5, moderators),
]
PEER_TARGETS = [
    (
        "ten metrics of a million rows in polars",
        "tea-tasting",
        2,
        partial(ten_metrics, pl.from_pandas),
    ),
    ("the same in pandas", "tea-tasting", 0.5, partial(ten_metrics, pd.DataFrame)),
    ("ten outcomes, 100,000 rows, 30 covariates, 20 strata", "pyfixest", 0.5, ten_regressions),
]


def targets():
    rows = []
    for case, yardstick, target, make_calls in OWN_TARGETS + PEER_TARGETS * (not QUICK):
        times, _ = interleave(dict(enumerate(make_calls())), rounds=7)
        rows.append([case, f"{times[0]:.3f}", yardstick, f"{times[0] / times[1]:.2f}", target])
    publish("speed targets", lines_of(["case", "seconds", "over", "ratio", "target"], rows))


def clinic(n):
    """Draw a trial with untidy covariates, drop-out, take-up, times and a second factor."""
    rng = np.random.default_rng(n)
    frame = pd.DataFrame({"age": rng.integers(20, 80, n), "score": rng.gamma(4, 2, n)})
    frame["sex"], frame["site"] = rng.choice(["F", "M"], n), rng.integers(6, size=n)
    frame["arm"], frame["diet"] = rng.integers(2, size=(2, n))
    frame["y"] = frame.age / 20 + frame.score / 4 + 0.2 * frame.arm + rng.normal(size=n)
    frame["late"] = (frame.y + rng.normal(size=n)).mask(rng.random(n) < 0.15)
    frame["bmi"] = pd.Series(rng.normal(26, 4, n)).mask(rng.random(n) < 0.05)
    frame["time"], frame["event"] = rng.exponential(np.exp(frame.y / 4)), rng.random(n) < 0.7
    frame["took"], frame["weight"] = frame.arm * (rng.random(n) < 0.8), rng.uniform(1, 3, n)
    frame["grade"], frame["ward"] = frame.y.round().clip(3, 7), np.arange(n) // 5
    return frame.assign(ward_arm=frame.ward % 2)


def public_calls(frame, folder):
    """List the calls that users make, on a model from analyze and on the bare estimator."""
    names = ["age", "score", "sex", "bmi"]
    fit = partial(analyze, frame, treatment="arm", covariates=names, strata="site")
    model = fit("y")
    bare = CARTreatmentEffect(
        treatment_column="arm", strata_column="site", covariate_columns=names[:3]
    )
    search = sk.CARTreatmentEffectCV(bare, {"slopes": ["stratum", "pooled"]})
    times = ["time", "event"]
    survival = fit(times, estimand=estimands.HazardRatio())
    calls = {
        "analyze": partial(fit, "y"),
        "fit": partial(bare.fit, frame, "y"),
        "predict": partial(model.predict, frame),
        "score": partial(model.score, frame, "y"),
        "summary": lambda: str(model.summary()),
        "results_table": lambda: str(sk.results_table({"y": model}, layout="clinical")),
        "a search of two": partial(search.fit, frame, "y"),
        "assign in blocks": partial(assign, frame["site"], "blocks", 0),
        "assign by minimization": partial(assign, frame[["site", "sex"]], "minimization", 0),
        "match": partial(match, frame[names[:3]]),
        "with blanks in y": partial(fit, "late"),
        "with weights": partial(fit, "y", sampling_weight="weight"),
        "with clusters": partial(fit, "y", treatment="ward_arm", strata=None, cluster="ward"),
        "with the ridge score": partial(fit, "y", learner="ridge"),
        "two outcomes": partial(fit, {"y": "y", "event": "event"}),
        "factorial_effects": partial(sk.factorial_effects, fit("y", treatment=["arm", "diet"])),
        "baseline_table": partial(sk.baseline_table, model),
        "allocation_test": partial(sk.allocation_test, frame["arm"]),
        "plot_survival": lambda: pyplot.close(plotting.plot_survival(survival).figure),
        "write_report": partial(sk.write_report, Path(folder, "report.docx"), {"y": model}),
    }
    for y, estimand in [
        ("y", estimands.Quantile()),
        ("y", estimands.WinProbability()),
        ("grade", estimands.OrdinalOddsRatio()),
        (["y", "score"], estimands.RatioOfMeans()),
        (times, estimands.HazardRatio()),
        (times, estimands.RestrictedMean(2)),
        (times, estimands.SurvivalProbability(2)),
        (times, estimands.CumulativeIncidence(2)),
        (times[::-1], estimands.EventRate()),
        ("event", estimands.Proportion()),
        ("y", estimands.WinsorizedMean()),
        (["y", "late"], estimands.SummaryIndex()),
        (["y", "late"], estimands.MeanWithDropout()),
    ]:
        covariates = [name for name in names if name not in y]
        calls[type(estimand).__name__] = partial(fit, y, estimand=estimand, covariates=covariates)
    for question, y, options in [
        (sk.subgroup_effects, "y", {"by": "sex"}),
        (sk.moderator_effects, "y", {}),
        (sk.conditional_effects, "y", {}),
        (sk.balance_test, "y", {}),
        (sk.conventional_effect, "y", {}),
        (sk.complier_effect, "y", {"received": "took"}),
        (sk.attrition_bounds, "late", {}),
        (sk.visit_effects, ["y", "late"], {}),
        (sk.logrank_test, times, {}),
        (sk.randomization_test, "y", {"n_draws": 9}),
    ]:
        calls[question.__name__] = partial(question, model, y=y, **options)
        calls[f"{question.__name__}, bare"] = partial(question, bare, frame, y, **options)
    return calls


def every_call():
    """Time each call at each size. Growth is from 100,000 rows to a million, in pandas."""
    seconds, peaks = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for n in dict.fromkeys(SIZES):
            frames = {"pandas": clinic(n)}
            frames["polars"] = pl.from_pandas(frames["pandas"])
            for kind in list(frames)[: 1 if n == SIZES[2] else 2]:
                calls = public_calls(frames[kind], folder)
                seconds[f"{n:,} rows in {kind}"] = interleave(calls, 3, 2.5, pause=0)[0]
                if n in SIZES[2:] and kind == "pandas":
                    traced = list(calls)[:1] if QUICK else [c for c in calls if "bare" not in c]
                    peaks[n] = {name: peak_memory(calls[name]) for name in traced}
    table = pd.DataFrame(seconds)
    tenth, whole = (f"{n:,} rows in pandas" for n in SIZES[2:])
    table["growth in time"] = table[whole] / table[tenth]
    table["growth in memory"] = pd.Series(peaks[MILLION]) / pd.Series(peaks[SIZES[2]])
    cells = table.map("{:.3g}".format).replace("nan", "").reset_index()
    publish("speed of calls", lines_of(["seconds", *table], cells.to_numpy()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "polars"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for section in peers, targets, every_call:
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
