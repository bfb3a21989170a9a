"""Options with the sample that they make, ready for any number of refits."""

from dataclasses import dataclass

from skcarra.estimation.options import Options
from skcarra.estimation.rows import Sample
from skcarra.exceptions import SkcarraWarning
from skcarra.inputs.trial import Trial


@dataclass(frozen=True)
class Choice:
    """What an estimator fixes, or a search has chosen, with anything to say about that."""

    options: Options
    sample: Sample
    notes: tuple[str, ...] = ()
    warnings: tuple[SkcarraWarning, ...] = ()

    def again(self, trial: Trial) -> "Choice":
        """Choose anew for some of the sample's rows, or for other outcomes or arms."""
        return Choice(self.options, self.sample.for_trial(self.options, trial))
