"""Rules that assign units to arms."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from skcarra._memory import require_memory
from skcarra._messages import counted, listed, warn
from skcarra._typing import Array, Seed
from skcarra._validation import check_choice, check_integer, check_number, random_generator
from skcarra.exceptions import SkcarraError, UnassignedArmWarning
from skcarra.inputs.containers import as_columns, check_aligned
from skcarra.inputs.design import deal
from skcarra.inputs.labels import MISSING, Labels, crossed, read_labels

_LARGEST_BLOCK = 100_000
_MOST_ARMS = 1000

Factors = Sequence[Labels]
Generator = np.random.Generator


def assign(strata: Any, method: str, random_state: Seed = None, **options: Any) -> Array:
    """Assign units to arms, in the order of their rows.

    With every method but "sbr", a unit's arm depends only on the rows up to its own. So with one
    seed, a trial that enrols over time can call this again on the longer list, and the earlier
    units keep their arms. See Efron (1971), Wei (1978), and Pocock and Simon (1975).

    Parameters
    ----------
    strata : array-like of shape (n_units,) or (n_units, n_factors)
        One column, or several whose combinations are the strata. Minimization
        balances each column on its own.
    method : {"srs", "wei", "bcd", "sbr", "blocks", "minimization"}
        "srs"
            Independent draws. Option: ``share``.
        "wei"
            Wei's adaptive coin, for two equal arms. Option: ``allocation``.
        "bcd"
            Efron's biased coin, for two equal arms. Option: ``bias``.
        "sbr"
            Each stratum is one block. Every treated arm gets its share of the
            stratum, rounded down, and the control the rest. Option: ``share``.
        "blocks"
            Permuted blocks within strata. Options: ``share``, ``block_size``.
        "minimization"
            Pocock and Simon's method, with the variance of the arms' counts as the
            imbalance. Options: ``n_arms``, ``bias``, ``factor_weights``.
    random_state : int, Generator or RandomState, optional
        The seed. For a real trial, choose a large one and keep it from recruiters.
    **options
        share : float, sequence of float or mapping, default=0.5
            The treated share; or every arm's share, control first, summing to 1; or
            a mapping from each stratum's label to either.
        allocation : callable, default=lambda x: (1 - x) / 2
            The chance of treatment, given x, the stratum's treated less its controls
            as a fraction of its units so far.
        bias : float, default=0.75
            The chance that the unit goes to an arm that most improves the balance.
        block_size : int or sequence of int, optional
            The size of a block, or sizes to pick from at random. The default is twice
            the smallest size that fits the shares.
        n_arms : int, default=2
            The number of equal arms.
        factor_weights : sequence of float, optional
            The importance of each column of ``strata``; equal by default.

    Returns
    -------
    ndarray of int of shape (n_units,)
        Each unit's arm, with 0 for the control.
    """
    check_choice("method", method, METHODS)
    rule = METHODS[method]
    accepted = list(inspect.signature(rule).parameters)[2:] if options else []
    if unknown := [name for name in options if name not in accepted]:
        raise SkcarraError(
            f"method={method!r} does not take {listed(unknown)}; it takes {listed(accepted)}."
        )
    columns = as_columns(strata, "strata")
    if not check_aligned([("strata", column) for column in columns]):
        return np.array([], dtype=np.intp)
    factors = [read_labels(column, "strata") for column in columns]
    missing = np.any([factor.codes == MISSING for factor in factors], axis=0)
    if count := np.count_nonzero(missing):
        raise SkcarraError(f"strata is missing in {counted(count, 'row')}; every unit needs one.")
    return np.asarray(rule(factors, random_generator(random_state), **options), dtype=np.intp)


def _simple(factors: Factors, rng: Generator, share: Any = 0.5) -> Array:
    strata = crossed(factors)
    limits = _shares(share, strata).cumsum(axis=1)[:, :-1]
    draws = rng.random(len(strata.codes))
    arms = np.zeros(len(draws), dtype=np.intp)
    for limit in limits.T:  # A unit's arm is the number of limits that its draw reaches.
        arms += draws >= limit[strata.codes]
    return arms


def _one_block(factors: Factors, rng: Generator, share: Any = 0.5) -> Array:
    strata = crossed(factors)
    sizes = np.bincount(strata.codes)
    # Without the allowance, 0.29 of 100 units would round down to 28.
    counts = np.floor(_shares(share, strata) * sizes[:, None] * (1 + 1e-12)).astype(int)
    counts[:, 0] = sizes - counts[:, 1:].sum(axis=1)
    lacking = np.flatnonzero((counts[:, 1:] == 0).any(axis=1))
    if len(lacking):
        message = (
            f'"sbr" rounds down, so a treated arm gets no unit in {len(lacking):,} of '
            f"{counted(len(sizes), 'stratum')}: {listed(strata.values[s] for s in lacking)}. Their "
            'units have no chance of that arm. Use larger strata, or method="blocks".'
        )
        warn(UnassignedArmWarning(message), stacklevel=3)
    arms = np.empty_like(strata.codes)
    in_order = np.tile(np.arange(counts.shape[1]), len(sizes)).repeat(counts.ravel())
    arms[deal(strata.codes, rng)] = in_order
    return arms


def _coin(factors: Factors, rng: Generator, chance: Callable[[int, int], float]) -> list[int]:
    """Toss a coin whose ``chance`` depends on the stratum's excess of treated, and size."""
    strata = crossed(factors)
    excess = [0] * len(strata.values)
    seen = [0] * len(strata.values)
    arms = []
    for s, draw in zip(strata.codes.tolist(), rng.random(len(strata.codes)).tolist(), strict=True):
        treated = 1 if draw < chance(excess[s], seen[s]) else 0
        excess[s] += 2 * treated - 1
        seen[s] += 1
        arms.append(treated)
    return arms


def _wei(
    factors: Factors, rng: Generator, allocation: Callable[[float], float] = lambda x: (1 - x) / 2
) -> list[int]:
    grid = np.linspace(-1, 1, 21).tolist()
    chances = np.array([allocation(x) for x in grid] if callable(allocation) else [np.nan] * 2)
    symmetric = np.abs(chances + chances[::-1] - 1).max() < 1e-9
    if not (symmetric and (np.diff(chances) <= 0).all() and chances[0] <= 1):
        raise SkcarraError(
            "allocation must be a non-increasing function from [-1, 1] to [0, 1], with "
            "f(-x) = 1 - f(x)."
        )
    return _coin(factors, rng, lambda excess, seen: allocation(excess / (seen or 1)))


def _efron(factors: Factors, rng: Generator, bias: float = 0.75) -> list[int]:
    check_number("bias", bias, 0.5, 1, "(]")

    def chance(excess: int, seen: int) -> float:
        if excess == 0:
            return 0.5
        return bias if excess < 0 else 1 - bias

    return _coin(factors, rng, chance)


def _permuted_blocks(
    factors: Factors, rng: Generator, share: Any = 0.5, block_size: Any = None
) -> list[int]:
    strata = crossed(factors)
    shares = [tuple(row) for row in _shares(share, strata).tolist()]
    sizes = {row: _block_sizes(np.array(row), block_size) for row in set(shares)}
    largest = max(map(max, sizes.values()))
    require_memory(
        len(shares) * largest + sum(map(sum, sizes.values())),
        f"Blocks of up to {largest:,} in {counted(len(shares), 'stratum')}",
        "Use a smaller block_size: a block is a few units, not the whole trial.",
    )
    layouts = {
        row: [
            [arm for arm, p in enumerate(row) for _ in range(round(p * size))]
            for size in sizes[row]
        ]
        for row in sizes
    }
    urns: list[list[int]] = [[] for _ in shares]
    draws = rng.random((len(strata.codes), 2)).T.tolist()
    arms = []
    for s, for_size, for_arm in zip(strata.codes.tolist(), *draws, strict=True):
        urn = urns[s]
        if not urn:
            choices = layouts[shares[s]]
            urn += choices[int(for_size * len(choices))]
        arms.append(urn.pop(int(for_arm * len(urn))))
    return arms


def _block_sizes(shares: Array, block_size: Any) -> list[int]:
    def fits(size: int) -> bool:
        return bool(np.abs(shares * size - np.round(shares * size)).max() < 1e-9)

    if block_size is None:
        block_size = next((2 * size for size in range(2, 101) if fits(size)), 200)
    sizes = list(block_size) if np.ndim(block_size) and len(block_size) else [block_size]
    for size in sizes:
        check_integer("block_size", size, 2, _LARGEST_BLOCK)
        if not fits(size):
            raise SkcarraError(
                f"A block of {size} does not divide into the shares {listed(shares.tolist())}. "
                "Choose another block_size, and write shares exactly, as in 1 / 3."
            )
    return [int(size) for size in sizes]


def _minimization(
    factors: Factors,
    rng: Generator,
    n_arms: int = 2,
    bias: float = 0.75,
    factor_weights: Sequence[float] | None = None,
) -> list[int]:
    check_integer("n_arms", n_arms, 2, _MOST_ARMS)
    check_number("bias", bias, 1 / n_arms, 1, "(]")
    weights = np.ones(len(factors)) if factor_weights is None else np.array(factor_weights)
    numeric = weights.shape == (len(factors),) and weights.dtype.kind in "iuf"
    if not (numeric and (np.isfinite(weights) & (weights > 0)).all()):
        raise SkcarraError(
            f"factor_weights must be a list with a positive number for each of the "
            f"{counted(len(factors), 'column')} of strata; got {factor_weights!r}."
        )
    # Whole-number weights make ties exact.
    steps = [round(step) for step in (weights / weights.min() * 720_720).tolist()]
    _require_room(sum(len(factor.values) for factor in factors), n_arms, copies=1)
    tallies = [[[0] * n_arms for _ in factor.values] for factor in factors]
    strata = crossed(factors)
    examples = np.unique(strata.codes, return_index=True)[1]
    margins = [[t[f.codes[row]] for t, f in zip(tallies, factors, strict=True)] for row in examples]

    draws = rng.random((len(strata.codes), 2)).T.tolist()
    arms = []
    for s, for_best, for_rest in zip(strata.codes.tolist(), *draws, strict=True):
        # Adding a unit raises the variance of the counts least where they are lowest.
        load = list(map(sum, zip(*margins[s], strict=True)))
        least = min(load)
        arm = load.index(least)
        ties = load.count(least)
        if ties > 1:
            arm = [a for a, total in enumerate(load) if total == least][int(for_best * ties)]
        if for_rest >= bias:
            # Past the bias, the draw is uniform again, and picks among the other arms.
            uniform = (for_rest - bias) / (1 - bias)
            arm = (arm + 1 + int(uniform * (n_arms - 1))) % n_arms
        for tally, step in zip(margins[s], steps, strict=True):
            tally[arm] += step
        arms.append(arm)
    return arms


def _shares(share: Any, strata: Labels) -> Array:
    """Give every arm's share in every stratum, of shape (n_strata, n_arms)."""
    if not isinstance(share, Mapping):
        row = _arm_shares(share)
        _require_room(len(strata.values), len(row), copies=6)
        return np.tile(row, (len(strata.values), 1))
    if absent := [stratum for stratum in strata.values if stratum not in share]:
        raise SkcarraError(
            f"share has no entry for {counted(len(absent), 'stratum')}: {listed(absent)}."
        )
    _require_room(len(strata.values), np.size(share[strata.values[0]]), copies=6)
    rows = [_arm_shares(share[stratum]) for stratum in strata.values]
    if len(set(map(len, rows))) > 1:
        raise SkcarraError("share must list the same number of arms for every stratum.")
    return np.array(rows)


def _require_room(n_strata: int, n_arms: int, copies: int) -> None:
    """Raise unless some tables of strata by arms would fit in memory."""
    what = f"{n_arms:,} arms in {n_strata:,} strata"
    require_memory(copies * n_strata * n_arms, what, "Use fewer arms, or coarser strata.")


def _arm_shares(share: Any) -> list[float]:
    if hasattr(share, "index") and hasattr(share, "to_dict"):
        raise SkcarraError(
            "Give shares by stratum as a dict, with .to_dict(), or by arm as a list."
        )
    shares = list(share) if np.ndim(share) else [share]
    for value in shares:
        check_number("share", value, 0, 1)
    if not np.ndim(share):
        return [1 - float(share), float(share)]
    if abs(sum(shares) - 1) > 1e-9:
        raise SkcarraError(f"The arms' shares, control first, must sum to 1; got {shares}.")
    return [float(value) for value in shares]


METHODS: dict[str, Callable[..., Any]] = {
    "srs": _simple,
    "wei": _wei,
    "bcd": _efron,
    "sbr": _one_block,
    "blocks": _permuted_blocks,
    "minimization": _minimization,
}
