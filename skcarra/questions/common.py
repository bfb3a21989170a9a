"""What the questions share: reading their arguments, and giving each warning once."""

from collections.abc import Iterable
from typing import Any

from sklearn.base import clone

from skcarra._base import EffectEstimator
from skcarra._notices import one_per_class, warn
from skcarra.estimation.prepared import InMemory
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.inputs.reading import named_columns, read_trial


def prepare(estimator: Any, X: Any, y: Any, **given: Any) -> InMemory:
    """Read the data, make the features, and run the search if there is one."""
    estimator = unfitted(estimator)
    for role in given.keys() & {"received", "by"}:
        if given[role] is None:
            raise SkcarraError(f"{role} is missing: give one value per row, or name a column of X.")
    named = named_columns(estimator._settings())
    trial = read_trial(X, {"y": estimator._outcome(y)}, given, named)
    if "treatment" not in trial.labels:
        raise SkcarraError("This needs a treatment. Pass treatment, or set treatment_column.")
    return estimator._prepare(trial)


def unfitted(estimator: Any) -> EffectEstimator:
    """Clone the estimator that a question was given."""
    if not isinstance(estimator, EffectEstimator):
        raise SkcarraError(
            "estimator must be a CARTreatmentEffect or a CARTreatmentEffectCV; got "
            f"{estimator!r:.60}. Put any preprocessing steps in its adjustment."
        )
    cloned: EffectEstimator = clone(estimator)
    return cloned


def warn_once(found: Iterable[SkcarraWarning]) -> list[str]:
    """Give one warning of each class, with its distinct messages joined, and return their text."""
    joined = one_per_class(found)
    for warning in joined:
        warn(warning, stacklevel=3)
    return [str(warning) for warning in joined]
