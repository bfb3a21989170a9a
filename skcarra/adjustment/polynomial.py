"""A polynomial sieve."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement, islice
from typing import Any

import numpy as np

from skcarra._memory import require_memory
from skcarra._typing import Array
from skcarra.adjustment.base import Basis, Expansion, Term, distinct_if_continuous, plain_basis
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import check_integer

_HIGHEST_DEGREE = 200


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

    Terms come in order of total degree, with pure powers before interactions.
    Dummies count as degree one. The terms span what raw powers would, but each
    column's powers are orthonormal, so high degrees stay well conditioned.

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

    Examples
    --------
    >>> import numpy as np
    >>> from skcarra import PolynomialSieve
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> sieve = PolynomialSieve(degree=3, max_terms=6).fit(X)
    >>> sieve.get_feature_names_out(["a", "b"]).tolist()
    ['a', 'b', 'a^2', 'b^2', 'a*b', 'a^3']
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
        if degree > _HIGHEST_DEGREE:
            raise SkcarraError(f"degree={self.degree} is past the limit of {_HIGHEST_DEGREE}.")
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
