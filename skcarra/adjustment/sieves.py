"""Sieves, which add features to follow a curve: polynomials, B-splines and interacted dummies."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations, combinations_with_replacement, islice, product
from typing import Any

import numpy as np
from sklearn.preprocessing import SplineTransformer
from sklearn.utils import Tags

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra._validation import check_choice, check_integer
from skcarra.adjustment.expansion import (
    Basis,
    Dummies,
    Expansion,
    Term,
    additive_terms,
    distinct_if_continuous,
    plain_basis,
    refuse_too_many,
)
from skcarra.exceptions import SkcarraError
from skcarra.inputs.columns import InputTable
from skcarra.inputs.labels import Labels, read_labels

_HIGHEST_POLYNOMIAL_DEGREE = 200
_HIGHEST_SPLINE_DEGREE = 50


@dataclass(frozen=True)
class _Orthonormal:
    """Polynomials of one column that are orthonormal on the rows seen in fit.

    With x = (column − low) / width, p₀ = 1 and R the ``recurrence`` (degree, degree + 1),

        p[d + 1] = (x p[d] − Σ R[d, j] p[j]) / R[d, d + 1],   summed over j ≤ d.
    """

    low: float
    width: float
    recurrence: Array  # Found by the Arnoldi process.

    @classmethod
    def fit(cls, column: Array, distinct: Array, degree: int) -> "_Orthonormal":
        low = distinct[0]
        width = distinct[-1] - distinct[0]
        x = (column.astype(np.float64) - low) / width
        values = np.ones((degree + 1, len(x)))
        recurrence = np.zeros((degree, degree + 1))
        for d, row in enumerate(recurrence):
            rest = x * values[d]
            for _ in range(2):  # The second pass removes the first one's rounding.
                multiples = values[: d + 1] @ rest / len(x)
                rest -= multiples @ values[: d + 1]
                row[: d + 1] += multiples
            row[d + 1] = np.sqrt(np.mean(rest**2))
            if row[d + 1] < 1e-12:  # The values are too close to tell this degree apart.
                return cls(low, width, recurrence[:d])
            values[d + 1] = rest / row[d + 1]
        return cls(low, width, recurrence)

    @property
    def suffixes(self) -> list[str]:
        return ["", *(f"^{d}" for d in range(2, len(self.recurrence) + 1))]

    def evaluate(self, column: Array) -> Array:
        x = (column.astype(np.float64) - self.low) / self.width
        values = np.ones((len(self.recurrence) + 1, len(x)))
        for d, row in enumerate(self.recurrence):
            values[d + 1] = (x * values[d] - row[: d + 1] @ values[: d + 1]) / row[d + 1]
        return values[1:]


def monomials(columns: Sequence[int], degree: int) -> Iterator[Counter[int]]:
    """List the exponents of one total degree: pure powers first, then interactions."""
    pure = (Counter({column: degree}) for column in columns)
    mixed = map(Counter, combinations_with_replacement(columns, degree))
    return chain(pure, (powers for powers in mixed if len(powers) > 1))


class PolynomialSieve(Expansion):
    """Polynomials of the continuous columns; the others pass as dummies.

    Terms come in order of total degree, with pure powers before interactions. Dummies count as
    degree one. The terms span what raw powers would, but each column's powers are orthonormal, so
    high degrees stay well conditioned. See Chen (2007).

    Parameters
    ----------
    degree : int, default=2
        The largest total degree.
    max_terms : int, optional
        Keep only this many features, from the start of the list.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.
    """

    def __init__(self, degree: int = 2, *, max_terms: int | None = None) -> None:
        self.degree = degree
        self.max_terms = max_terms

    def _check_options(self) -> None:
        check_integer("degree", self.degree, 1)
        if self.max_terms is not None:
            check_integer("max_terms", self.max_terms, 0)

    def _basis(self, column: Any, name: str) -> Basis:
        distinct = distinct_if_continuous(column)
        if distinct is None:
            return plain_basis(column)
        degree = min(self.degree, len(distinct) - 1, self.max_terms or self.degree)
        if degree > _HIGHEST_POLYNOMIAL_DEGREE:
            raise SkcarraError(
                f"degree={self.degree} is past the limit of {_HIGHEST_POLYNOMIAL_DEGREE}."
            )
        what = f"{degree} powers of {name!r} in {len(column):,} rows"
        require_memory((degree + 1) * len(column), what, "Use a lower degree.")
        return _Orthonormal.fit(column, distinct, degree)

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Any]) -> Iterable[Term]:
        highest = {c: len(b.suffixes) for c, b in enumerate(bases) if isinstance(b, _Orthonormal)}
        higher = (
            tuple((c, power - 1) for c, power in powers.items())
            for degree in range(2, min(self.degree, sum(highest.values())) + 1)
            for powers in monomials(list(highest), degree)
            if all(power <= highest[c] for c, power in powers.items())
        )
        linear = (
            term
            for term in super()._terms(bases, columns)
            if term[0][1] == 0 or term[0][0] not in highest
        )
        return islice(chain(linear, higher), self.max_terms)


@dataclass(frozen=True)
class _Splines:
    """B-splines of a column that has been mapped to [0, 1]."""

    low: float
    width: float
    transformer: SplineTransformer

    @property
    def suffixes(self) -> list[str]:
        return [f"_sp{i}" for i in range(self.transformer.n_features_out_)]

    def evaluate(self, column: Array) -> Array:
        scaled = (column.astype(np.float64) - self.low) / self.width
        return np.asarray(self.transformer.transform(scaled[:, None])).T


class SplineSieve(Expansion):
    """B-splines of the continuous columns; the others pass as dummies.

    A numeric column with more than two values is continuous, and gets ``n_knots + degree - 2``
    features, or fewer where its values or quantiles tie. See Chen (2007).

    Parameters
    ----------
    n_knots : int, default=4
        Knots per column, the two ends included.
    degree : int, default=3
        The degree of the pieces.
    knots : {"quantile", "uniform"}, default="quantile"
        Where knots go. Uniform knots give a covariate's tails high leverage.
    extrapolation : {"linear", "constant", "continue"}, default="linear"
        How to predict beyond the range that ``fit`` saw.
    tensor_product : bool, default=False
        Whether to take all products across continuous columns, as the paper does,
        rather than adding up one curve per column.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.
    """

    def __init__(
        self,
        n_knots: int = 4,
        degree: int = 3,
        *,
        knots: str = "quantile",
        extrapolation: str = "linear",
        tensor_product: bool = False,
    ) -> None:
        self.n_knots = n_knots
        self.degree = degree
        self.knots = knots
        self.extrapolation = extrapolation
        self.tensor_product = tensor_product

    def _check_options(self) -> None:
        check_integer("n_knots", self.n_knots, 2)
        check_integer("degree", self.degree, 1)
        check_choice("knots", self.knots, ("quantile", "uniform"))
        check_choice("extrapolation", self.extrapolation, ("linear", "constant", "continue"))
        check_choice("tensor_product", self.tensor_product, (False, True))
        refuse_too_many(self.n_knots + self.degree - 2, self)

    def _basis(self, column: Any, name: str) -> Basis:
        distinct = distinct_if_continuous(column)
        if distinct is None:
            return plain_basis(column)
        low = distinct[0]
        width = distinct[-1] - distinct[0]
        # A column with m values has no use for more than m - 1 features.
        degree = min(self.degree, len(distinct) - 1)
        if degree > _HIGHEST_SPLINE_DEGREE:
            raise SkcarraError(
                f"degree={self.degree} is past the limit of {_HIGHEST_SPLINE_DEGREE}."
            )
        knots = np.linspace(0, 1, min(self.n_knots, len(distinct) - degree + 1))
        if self.knots == "quantile":
            knots = np.unique(np.quantile((column.astype(np.float64) - low) / width, knots))
        transformer = SplineTransformer(
            degree=degree,
            knots=knots[:, None],
            extrapolation=self.extrapolation,
            include_bias=False,
        )
        return _Splines(low, width, transformer.fit(knots[:, None]))

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Any]) -> Iterable[Term]:
        if not self.tensor_product:
            return super()._terms(bases, columns)
        curved = [c for c, basis in enumerate(bases) if isinstance(basis, _Splines)]
        factors = [[(), *additive_terms(bases, [c])] for c in curved]
        products = (sum(choice, ()) for choice in product(*factors))
        others = additive_terms(bases, (c for c in range(len(bases)) if c not in curved))
        return chain(filter(None, products), others)


@dataclass(frozen=True)
class _Indicators(Dummies):
    """An indicator for every category, the first one too."""

    @property
    def suffixes(self) -> list[str]:
        return [f"_{level}" for level in self.levels]

    def evaluate(self, column: Labels) -> Array:
        return np.asarray(column.codes_among(self.levels) == np.arange(len(self.levels))[:, None])


class SaturatedDummies(Expansion):
    """One indicator for each observed combination of categories.

    With every covariate categorical, this regression cannot be misspecified. A row whose
    combination was not seen in ``fit`` gets no indicator. See Jiang, Li, Miao and Zhang (2025).

    Parameters
    ----------
    order : int, optional
        Make main effects and interactions of up to this many columns instead,
        against each column's first category.
    max_levels : int, default=20
        A numeric column with more distinct values is refused as continuous. So is
        a column of fractions most of whose values are unique.

    Attributes
    ----------
    n_features_out_ : int
        The number of features.
    """

    def __init__(self, order: int | None = None, *, max_levels: int = 20) -> None:
        self.order = order
        self.max_levels = max_levels

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        return tags

    def _check_options(self) -> None:
        check_integer("max_levels", self.max_levels, 2)
        if self.order is not None:
            check_integer("order", self.order, 1)

    def _read(self, table: InputTable) -> list[Any]:
        columns = zip(super()._read(table), self._names, strict=True)
        return [self._as_labels(c, name) if isinstance(c, np.ndarray) else c for c, name in columns]

    def _as_labels(self, numbers: Array, name: str) -> Labels:
        whole = bool((numbers % 1 == 0).all())
        count = len(np.unique(numbers))
        mostly_unique = count > max(len(numbers) / 2, 2) and not self.__sklearn_is_fitted__()
        if count > self.max_levels or (mostly_unique and not whole):
            raise SkcarraError(
                f"Column {name!r} of X looks continuous, with {count:,} distinct values. Bin it "
                'first, for example with KBinsDiscretizer(encode="ordinal"), or use SplineSieve. '
                "If these are categories, give the column a categorical type."
            )
        labels = read_labels(numbers, name)
        return Labels(labels.codes, [int(v) for v in labels.values]) if whole else labels

    def _basis(self, column: Labels, name: str) -> Basis:
        return _Indicators(column.values)

    def _terms(self, bases: Sequence[Basis], columns: Sequence[Labels]) -> Iterator[Term]:
        used = sorted(self._used_columns())
        if not used:
            return
        codes = np.unique(np.column_stack([columns[c].codes for c in used]), axis=0)
        if self.order is None:
            yield from (tuple(zip(used, row, strict=True)) for row in codes.tolist())
            return
        for size in range(1, min(self.order, np.count_nonzero(codes, axis=1).max()) + 1):
            for chosen in combinations(range(len(used)), size):
                levels = codes[:, chosen]
                for row in np.unique(levels[levels.all(axis=1)], axis=0).tolist():
                    yield tuple(zip((used[c] for c in chosen), row, strict=True))
