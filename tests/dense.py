"""The formulas of docs/method.md and of the paper, written slowly with dense matrices.

Nothing here comes from skcarra, so agreement with it is evidence.
"""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
from scipy import stats


def demean(values, groups):
    same = groups[:, None] == groups
    return values - (same / same.sum(axis=1, keepdims=True)) @ values


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def slope_map(within, block):
    """Return W for one arm: least squares with the least βᵀΓβ, and the rank."""
    norms = np.linalg.norm(block, axis=0)
    usable = norms > 1e-10
    mapping = np.zeros((block.shape[1], len(within)))
    if not usable.any():
        return mapping, 0
    _, values, right = np.linalg.svd(block[:, usable] / norms[usable], full_matrices=False)
    kept = values > 1e-9 * values[0]
    whiten = (right[kept].T / values[kept]) / norms[usable, None]
    left, values, right = np.linalg.svd(within[:, usable] @ whiten, full_matrices=False)
    kept = values > 1e-7
    mapping[usable] = whiten @ right[kept].T @ np.diag(1 / values[kept]) @ left[:, kept].T
    return mapping, kept.sum()


def one_fit(X, y, arm, stratum, pooled, variance):
    n, K, S = len(y), arm.max() + 1, stratum.max() + 1
    p = np.bincount(stratum) / n
    breve, within = demean(X, stratum), demean(X, arm * S + stratum)
    weights, leverage, e, z, B, cjn = np.zeros((6, n))
    fitted, gaps, regressions = np.zeros((K, n)), [], []
    for block in [list(range(S))] if pooled else [[s] for s in range(S)]:
        inside = np.isin(stratum, block)
        rows = [np.flatnonzero(inside & (arm == a)) for a in range(K)]
        maps = [slope_map(within[r], breve[inside]) for r in rows]
        if K > 1 and any(len(r) - len(block) - m[1] < 3 for r, m in zip(rows, maps, strict=True)):
            maps = [(0 * W, 0) for W, _ in maps]
        slopes = [W @ y[r] for r, (W, _) in zip(rows, maps, strict=True)]
        gamma = breve[inside].T @ breve[inside]
        gaps.append(np.zeros(K))
        for a, (r, (W, rank)) in enumerate(zip(rows, maps, strict=True)):
            member = np.array([(stratum[r] == s) / (stratum[r] == s).sum() for s in block])
            lam = member - member @ breve[r] @ W
            weights[r] = p[block] @ lam
            for s, intercept in zip(block, lam @ y[r], strict=True):
                fitted[a, stratum == s] = intercept + breve[stratum == s] @ slopes[a]
            maker = np.eye(len(r)) - (member > 0).T @ member - within[r] @ W
            leverage[r], e[r] = 1 - np.diag(maker), maker @ y[r]
            cjn[r] = np.linalg.pinv(maker * maker, rcond=1e-10) @ e[r] ** 2
            others = sum(slopes[b] for b in range(K) if b != a) / max(K - 1, 1) + 0 * slopes[a]
            z[r], o = demean(y[r], stratum[r]), within[r] @ others
            if np.linalg.norm(o) > 1e-10 * np.linalg.norm(z[r]) > 0:
                z[r] -= o * (o @ z[r]) / (o @ o)
            B[r] = n * p[block] @ lam**2 - n * weights[r] ** 2 + np.diag(W.T @ gamma @ W)
            gaps[-1][a] = weights[r] @ breve[r] @ others
            regressions.append(
                SimpleNamespace(arm=a, rows=r, maker=maker, df=len(r) - len(block) - rank)
            )

    mse = np.zeros(n)
    for r in regressions:
        pool = [r] if r.df else [q for q in regressions if q.arm == r.arm]
        r.mse = mse[r.rows] = sum((e[q.rows] ** 2).sum() for q in pool) / sum(q.df for q in pool)
    one = 1 - leverage < 1e-8
    loo = e / np.where(one, np.nan, 1 - leverage)
    kinds = {
        "crossfit": z * loo,
        "hc2": e * loo,
        "hc3": loo**2,
        "homoskedastic": mse,
        "cjn": cjn,
    }
    kinds = {name: np.where(one, mse, values) for name, values in kinds.items()}
    means = np.array([weights[arm == a] @ y[arm == a] for a in range(K)])
    centred = fitted - means[:, None]
    noise = [(B * kinds["crossfit"])[arm == a].sum() for a in range(K)]
    return SimpleNamespace(
        weights=weights,
        means=means,
        H=(centred @ centred.T - np.diag(noise)) / (n - 1),
        gaps=np.array(gaps),
        variances=kinds[variance],
        hc2=kinds["hc2"],
        regressions=regressions,
        leverage=leverage,
        residuals=e,
        loo=loo,
        predictions=fitted[arm, np.arange(n)],
    )


def best_weights(V, ridge=0.0):
    penalised = V + ridge * np.outer(*[np.arange(len(V)) > 0] * 2)
    candidates = []
    for size in range(1, len(V) + 1):
        for face in map(list, combinations(range(len(V)), size)):
            part = penalised[np.ix_(face, face)]
            if np.linalg.eigvalsh(part)[0] > 1e-11 * np.trace(part):
                w = np.zeros(len(V))
                w[face] = np.linalg.solve(part, np.ones(size))
                if (w >= 0).all():
                    candidates.append(w / w.sum())
    least = min(w @ penalised @ w for w in candidates)
    return next(w for w in candidates if w @ penalised @ w <= least * (1 + 1e-10))


class Dense:
    def __init__(self, trial, slopes="stratum", prior=None, variance="crossfit", weight_ridge=0.0):
        X, y, arm, stratum = trial.X, trial.y, trial.treatment, trial.strata
        plans = [
            (X, s == "pooled") for s in (["pooled", "stratum"] if slopes == "both" else [slopes])
        ]
        if prior is not None:
            plans.insert(0, (X[:, prior], plans[0][1]))
        plans.insert(0, (X[:, :0], False))
        self.base, self.mean_size, self.N = np.zeros(arm.max() + 1), 1.0, np.ones(len(y))
        if "cluster" in trial:
            member = (np.unique(trial.cluster)[:, None] == trial.cluster).astype(float)
            N, T, first = member.sum(axis=1), member @ y, member.argmax(axis=1)
            arm, stratum = arm[first], stratum[first]
            plans = [(np.column_stack([N, member @ Z]), pooled) for Z, pooled in plans]
            mean_T, mean_N = (
                one_fit(plans[0][0], v, arm, stratum, False, "hc2").means for v in (T, N)
            )
            self.base, self.mean_size, self.N = mean_T / mean_N, N.mean(), N
            y = T - self.base[arm] * N
            self.predict = lambda: member.T @ (self.base[arm] + self.fits[-1].predictions / N)
        else:
            self.predict = lambda: self.fits[-1].predictions
        self.fits = [one_fit(Z, y, arm, stratum, pooled, variance) for Z, pooled in plans]
        self.means = np.array([self.base + fit.means / self.mean_size for fit in self.fits])
        self.arm, self.variance, self.ridge = arm, variance, weight_ridge / len(y)

    def covariance(self, g):
        V, g2 = np.zeros((len(self.fits),) * 2), g[self.arm] ** 2
        for e, large in enumerate(self.fits):
            variances = large.variances
            total, hc2 = (g2 * large.weights**2 @ v for v in (variances, large.hc2))
            if self.variance in ("crossfit", "cjn") and total < 0.8 * hc2:
                variances = variances + (0.8 * hc2 - total) / (hc2 - total) * (
                    large.hc2 - variances
                )
            common = max(g @ large.H @ g, 0) / len(g2) + ((large.gaps @ g) ** 2).sum()
            for d, small in enumerate(self.fits[: e + 1]):
                V[d, e] = V[e, d] = (g2 * small.weights * large.weights) @ variances + common
        return V / self.mean_size**2

    def df(self, g, w):
        total = 0
        for weight, fit in zip(w, self.fits, strict=True):
            v = np.array(
                [r.mse * g[r.arm] ** 2 * (fit.weights[r.rows] ** 2).sum() for r in fit.regressions]
            )
            df = v.sum() ** 2 / (v**2 / [max(r.df, 1) for r in fit.regressions]).sum()
            u = (g[self.arm] * fit.weights) ** 2
            total += weight * max(df * min(1, kish(u * self.N**1.5) / kish(u)), 1)
        return total

    def contrast(self, g, estimates=None):
        g = np.asarray(g, dtype=float)
        V = self.covariance(g)
        w = best_weights(V, self.ridge)
        estimates = self.means @ g if estimates is None else estimates
        return SimpleNamespace(
            estimate=w @ estimates,
            std_error=np.sqrt(w @ V @ w),
            df=self.df(g, w),
            weights=w,
            covariance=V,
        )

    def ratio(self, odds):
        mu = self.means
        linked, slope = (
            (np.log(mu / (1 - mu)), 1 / (mu * (1 - mu))) if odds else (np.log(mu), 1 / mu)
        )
        found = self.contrast(slope[0] * [-1, 1], linked[:, 1] - linked[:, 0])
        found.estimate = np.exp(found.estimate)
        return found

    def joint(self):
        K = self.means.shape[1]
        g = {(a, b): np.eye(K)[a] - np.eye(K)[b] for a in range(K) for b in range(K)}
        pairs = list(combinations(range(K), 2))
        w = best_weights(sum(self.covariance(g[pair]) for pair in pairs), len(pairs) * self.ridge)
        v = {pair: w @ self.covariance(g[pair]) @ w for pair in g}
        C = [[(v[a, 0] + v[b, 0] - v[a, b]) / 2 for a in range(1, K)] for b in range(1, K)]
        t = np.array([w @ self.means @ g[a, 0] for a in range(1, K)])
        statistic, df = (
            t @ np.linalg.solve(C, t) / (K - 1),
            min(self.df(g[p], w) for p in pairs),
        )
        return statistic, df, stats.f.sf(statistic, K - 1, df)


def published(trial, weight_ridge=0.0):
    """The paper's "Covariance Matrix Estimator" section, in its own symbols."""
    X, Y, A, S = trial.X, trial.y, trial.treatment, trial.strata
    n, breve = len(Y), demean(X, S)
    breve[np.abs(breve) < 1e-13] = 0
    U11 = U12 = V = S22 = 0
    adjusted, unadjusted, p = [], [], np.bincount(S) / n
    for s in range(len(p)):
        ns, beta, tau, mean = (s == S).sum(), [], [], []
        for a in (0, 1):
            x, y = breve[(s == S) & (a == A)], Y[(s == S) & (a == A)]
            nc, design = len(y), np.column_stack([np.ones(len(y)), x])
            inverse = np.linalg.pinv(design, rcond=1e-10)
            P = x @ np.linalg.pinv(x, rcond=1e-10) if x.size else np.zeros((nc, nc))
            M, coefficients = np.eye(nc) - P, inverse @ y
            full_rank = np.linalg.matrix_rank(design) == design.shape[1]
            ratio = M.sum(axis=1) / (M.sum() / nc) if full_rank else nc * inverse[0]
            acute = (y - design @ coefficients) / np.where(np.diag(M) < 1e-8, np.inf, np.diag(M))
            U11 += ns**2 / (n * nc) * (ratio**2 * y * acute).mean()
            U12 += ns**2 / (n * nc) * (ratio * y * acute).mean()
            b = coefficients[1:]
            V += p[s] * (b @ x.T @ x @ b - np.diag(P) @ (y * acute)) / nc
            S22 += (((y - y.mean()) / (nc / ns)) ** 2).sum() / n
            beta, tau, mean = [*beta, b], [*tau, coefficients[0]], [*mean, y.mean()]
        V -= p[s] * 2 / ns * beta[1] @ breve[s == S].T @ breve[s == S] @ beta[0]
        adjusted.append(tau[1] - tau[0])
        unadjusted.append(mean[1] - mean[0])
    W = p @ (adjusted - p @ adjusted) ** 2
    S11, S12, S22 = (
        U11 + V + W,
        U12 + V + W,
        S22 + p @ (unadjusted - p @ unadjusted) ** 2,
    )
    w = (S22 - S12) / (S11 + S22 - 2 * S12 + weight_ridge)
    w, Sigma = np.array([1 - w, w]), np.array([[S22, S12], [S12, S11]]) / n
    variance = w @ Sigma @ w
    return SimpleNamespace(
        estimate=w @ [p @ unadjusted, p @ adjusted],
        std_error=np.sqrt(variance) if variance > 0 else np.nan,
        df=np.inf,
        weights=w,
        covariance=Sigma,
    )
