"""The one place that chooses a method of inference."""

from collections.abc import Sequence

from skcarra._parallel import thread_map
from skcarra.core import crossfit, published
from skcarra.core.inference import Analysis
from skcarra.core.scaling import Scaling
from skcarra.core.units import Specification, Units
from skcarra.estimation.options import Options
from skcarra.exceptions import SkcarraError
from skcarra.inputs.options import counted


def analyse(
    options: Options, units: Units, scaling: Scaling, fits: Sequence[Specification]
) -> Analysis:
    """Analyse units in working units, by the method that the options and the design call for."""
    if options.variance == "published":
        _check_published(options, units)
        return published.analyse(units, scaling, options.weight_ridge / len(units))
    return crossfit.analyse(units, scaling, fits, options.variance, thread_map(options.n_jobs))


def _check_published(options: Options, units: Units) -> None:
    conflicts = {
        f"slopes={options.slopes!r}": options.slopes != "stratum",
        "prior": options.prior is not None,
        "clusters": units.cluster_sizes is not None,
        counted(units.shape[0], "arm"): units.shape[0] != 2,
    }
    if found := [name for name, present in conflicts.items() if present]:
        raise SkcarraError(
            f'variance="published" cannot go with {" or ".join(found)}: the paper\'s formulas '
            "are for two arms of individually assigned units, and combine the unadjusted fit "
            "with slopes per stratum. Use the default variance."
        )
