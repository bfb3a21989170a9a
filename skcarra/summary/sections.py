"""Turn models, effects and the questions' answers into the entries of a table or a forest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from skcarra._messages import about, listed, warn
from skcarra._validation import check_choice
from skcarra.core.effects import Effect, not_estimable
from skcarra.exceptions import LikelyMistakeWarning, SkcarraError
from skcarra.fitting.pairwise import notes_on_parts
from skcarra.fitting.result import NO_TREATMENT, Result, result_of
from skcarra.summary.entries import Entry, NotEstimable, Section
from skcarra.summary.formatting import label


def compare(result: Result, scale: str, comparisons: str, needs_one: bool = True) -> Section:
    """Estimate each arm against the control, or every pair, by every fit. Note any failure.

    If none can be and it ``needs_one``, that is an error. A one-arm sample has its mean.
    """
    chosen = result.scale(scale)
    check_choice("comparisons", comparisons, ("control", "all"))
    order = [arm for arm in result.arm_order if arm]
    pairs = [(arm, 0) for arm in order] or [(0, 0)]
    notes = []
    if comparisons == "all" and result.is_pairwise and not result.of_other_pairs:
        notes.append("Not shown. To compare two other arms, make one of them the control.")
    elif comparisons == "all":
        pairs += [(arm, versus) for versus in order for arm in order if arm > versus]
    entries = []
    failures = []
    for pair in pairs:
        effects = {"combined": not_estimable(chosen)}
        try:
            effects = _by_fit(result, *pair, scale)
            notes += map(str, result.domain_warnings(*pair, scale) if order else ())
        except SkcarraError as error:
            failures.append(error)
            if result.part_with([result.arms[arm] for arm in pair]).is_pairwise:
                continue  # It has no fit to describe.
        entries.append(Entry.of(result, pair, chosen, effects))
    if needs_one and len(failures) == len(pairs):
        raise failures[0]
    notes += [f"Not {'shown' if needs_one else 'estimable'}. {why}" for why in failures]
    return Section([entries], notes)


def _by_fit(result: Result, arm: int, versus: int, scale: str) -> dict[str, Effect]:
    if arm == versus:
        return {name: result.mean(None, name) for name in (*result.fits, "combined")}
    combined = result.effect(arm, versus, scale)
    fits = result.usable_fits(arm, versus, scale)  # The others have no row, and a note says so.
    return {fit: result.effect(arm, versus, scale, fit) for fit in fits} | {"combined": combined}


def sections_of(
    models: Any,
    scale: Any,
    level: float,
    estimator: str = "combined",
    comparisons: str = "control",
    default_scale: str = "difference",
) -> dict[Any, Section]:
    """Give each name its entries. ``scale`` is one for all the models, or a mapping for some."""
    if not isinstance(models, Mapping) or not models:
        raise SkcarraError('models must map names to fitted models, as in {"Grades": model}.')
    models = getattr(models, "_lines", models)  # A family has outcomes with no model too.
    if not isinstance(scale, Mapping):
        scale = dict.fromkeys(models, scale)
    elif unknown := [name for name in scale if name not in models]:
        raise SkcarraError(
            f"scale names {listed(unknown)}, but the models are {listed(models, 12)}."
        )
    sections = {}
    fitted: dict[tuple[int, str], list[Any]] = {}
    last_model = None
    for name, model in models.items():
        own_scale = default_scale if scale.get(name, "difference") == "difference" else scale[name]
        with about(None if name is None else label(name)):
            if isinstance(model, NotEstimable):
                section = model.section(own_scale)
            elif hasattr(model, "_section") and estimator != "combined":
                raise SkcarraError(
                    f"it has only a combined estimate, so it cannot show estimator={estimator!r}."
                )
            elif hasattr(model, "_section"):
                section = model._section(level)
            elif isinstance(model, Effect):
                section = Section([[Entry.of_effect(model)]])
            else:
                last_model = name, result_of(model), own_scale
                fitted.setdefault((id(last_model[1]), str(own_scale)), []).append(name)
                section = _of_model(*last_model[1:], estimator, comparisons)
        groups = [[replace(entry, outcome=name) for entry in group] for group in section.groups]
        sections[name] = replace(section, groups=groups)
    if last_model and not any(e.is_estimable for s in sections.values() for e in s.entries):
        with about(None if last_model[0] is None else label(last_model[0])):
            compare(*last_model[1:], comparisons)  # It raises, and says why.
    for names in fitted.values():
        if len(names) > 1:
            message = (
                f"{listed(names)} are one fitted model, so all show its last fit. Calling fit "
                "again overwrites a model: make a new one, or a clone, for each outcome."
            )
            warn(LikelyMistakeWarning(message), stacklevel=3)
    return sections


def _of_model(result: Result, scale: str, estimator: str, comparisons: str) -> Section:
    if len(result.arms) == 1:
        raise SkcarraError(NO_TREATMENT)
    check_choice("estimator", estimator, dict.fromkeys(["combined", "adjusted", *result.fits]))
    shown = result.fits[-1] if estimator == "adjusted" else estimator
    found = compare(result, scale, comparisons, needs_one=False)
    entries = [
        replace(
            e,
            effects=e.effects | {shown: e.effects.get(shown, not_estimable(e.scale))},
            estimator=shown,
        )
        for e in found.entries
    ]
    notes = [*notes_on_parts(result), *result.paper_notes, *found.notes]
    return Section([entries], notes, result.warnings)
