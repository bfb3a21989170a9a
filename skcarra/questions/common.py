"""What the questions share: reading their arguments, and giving each warning once."""

from collections.abc import Iterable
from typing import Any

from sklearn.base import clone

from skcarra._base import EffectEstimator, required_outcome
from skcarra._notices import one_per_class, warn
from skcarra.estimation.choice import Choice
from skcarra.exceptions import SkcarraError, SkcarraWarning
from skcarra.inputs.trial import ROLES, read_trial


def prepare(estimator: Any, X: Any, y: Any, design: tuple[Any, ...], **extra: Any) -> Choice:
    """Read the data, make the features, and run the search if there is one."""
    if not isinstance(estimator, EffectEstimator):
        raise SkcarraError(
            "estimator must be a CARTreatmentEffect or a CARTreatmentEffectCV; got "
            f"{estimator!r:.60}. Put any preprocessing steps in its adjustment."
        )
    estimator, given = clone(estimator), dict(zip(ROLES, design, strict=True))
    trial = read_trial(X, required_outcome(y), given, estimator._named_columns(), extra)
    if "treatment" not in trial.labels:
        raise SkcarraError("This needs a treatment. Pass treatment, or set treatment_column.")
    return estimator._prepare(trial)


def warn_once(found: Iterable[SkcarraWarning]) -> list[str]:
    """Give one warning of each class, with its distinct messages joined, and return their text."""
    joined = one_per_class(found)
    for warning in joined:
        warn(warning, stacklevel=3)
    return [str(warning) for warning in joined]
