"""Chooses, computes and annotates the general family's tests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from panelpipe.errors import InputError
from panelpipe.families import pesaran
from panelpipe.families.general import companions
from panelpipe.families.selection import Names, Selection, split_names
from panelpipe.inference.hypotheses import RANDOM_EFFECTS, SERIAL_ERROR, TIME_LAG, Hypothesis, effects_in_words
from panelpipe.inference.outcomes import Evaluation, Outcome
from panelpipe.models.general.equation import SEARCHED
from panelpipe.models.general.fit import GeneralFit
from panelpipe.models.general.sample import TooFewCells
from panelpipe.models.general.setup import EFFECTS, GeneralSetup, Wanted
from panelpipe.models.sandwich import sandwich_caveats
from panelpipe.models.specification import Specification

METHOD = "sandwich"


def evaluate(
    model: Specification, selection: Selection, *, fixed_effects: str = "both", factors: Any = 0, contextual: Names = ()
) -> Evaluation:
    _check(selection)
    setup = GeneralSetup.of(model, split_names(contextual), factors)
    selection = replace(selection, hypotheses=tuple(_estimating(h, model.own_lags) for h in selection.hypotheses))
    standard, is_panel = _standard(setup.effects), model.panel.n_periods > 1
    asked_for_cd = not selection.hypotheses or "cd" in selection.methods
    methods = {
        METHOD: lambda h: RANDOM_EFFECTS not in h.effects and (bool(selection.hypotheses) or h in standard),
        "hausman": lambda h: h == companions.HAUSMAN and is_panel,
        "cd": lambda h: h == pesaran.HYPOTHESIS and is_panel and asked_for_cd,
    }
    rows = selection.rows(
        (*EFFECTS, RANDOM_EFFECTS), dict.fromkeys([*standard, companions.HAUSMAN, pesaran.HYPOTHESIS]), methods
    )
    hypotheses = [hypothesis for hypothesis, method in rows if method == METHOD]
    full = selection.full_model([effect for effect in setup.effects if effect in SEARCHED], rows)
    outcomes, fits = tested(setup, hypotheses, [Wanted(effects, TIME_LAG in effects) for effects in full])
    outcomes += companions.outcomes(setup, [method for _, method in rows if method != METHOD])

    notes = left_out(setup) * (not selection.hypotheses) + notes_on(setup, fits)
    settings = {
        "fixed_effects": setup.fixed_effects,
        "factors": setup.n_factors,
        "contextual": [*split_names(contextual)],
    }
    return Evaluation(
        outcomes, [fit.estimate() for fit in fits.values()], notes + chosen_factors(setup, factors), settings
    )


def tested(
    setup: GeneralSetup, hypotheses: Sequence[Hypothesis], also_fit: Iterable[Wanted] = ()
) -> tuple[list[Outcome], dict[Wanted, GeneralFit]]:
    """The rows, and those of the models that the gaps leave enough cells for."""
    models: dict[Wanted, list[str]] = {wanted: [] for wanted in (*map(Wanted.of, hypotheses), *also_fit)}
    for hypothesis in hypotheses:
        models[Wanted.of(hypothesis)] += hypothesis.tested
    setup.require({effect for wanted, effects in models.items() for effect in (*wanted.estimated, *effects)})
    in_order = sorted(models, key=lambda wanted: (len(wanted.estimated), wanted))
    fits = setup.fit({wanted: sorted(set(models[wanted])) for wanted in in_order})
    fitted = {wanted: fit for wanted, fit in fits.items() if isinstance(fit, GeneralFit)}
    if fits and not fitted:
        raise InputError(str(fits[in_order[0]]))
    return [outcome_of(fits[Wanted.of(hypothesis)], hypothesis) for hypothesis in hypotheses], fitted


def outcome_of(fit: GeneralFit | TooFewCells, hypothesis: Hypothesis) -> Outcome:
    if isinstance(fit, TooFewCells):
        return Outcome.impossible(hypothesis, METHOD, METHOD, str(fit))
    return fit.outcome(hypothesis, METHOD).remarking(*sandwich_caveats(int(fit.sample.projection.n_units.min())))


def left_out(setup: GeneralSetup) -> list[str]:
    if setup.model.panel.n_periods == 1:
        return ["Left out: the effects in time, since the data has one period."]
    reasons = dict.fromkeys(setup.obstacles.values())
    effects = ([effect for effect, own in setup.obstacles.items() if own == reason] for reason in reasons)
    return [f"Left out: {effects_in_words(some)}. {reason}" for some, reason in zip(effects, reasons, strict=True)]


def notes_on(setup: GeneralSetup, fits: Mapping[Wanted, GeneralFit]) -> list[str]:
    """On the regressors that were dropped, and the cells that were used."""
    notes, panel = [note for fit in fits.values() for note in fit.sample.notes], setup.model.panel
    if panel.has_gaps and fits:
        counts = sorted({int(fit.sample.projection.n_cells.min()) for fit in fits.values()})
        used = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
        notes.append(
            f"Cells used: {used} of {panel.n_units * panel.n_periods:,}. A cell is used when it has every value that "
            "the fitted model needs, which for an estimated spatial effect includes its neighbours' values."
        )
    return list(dict.fromkeys(notes))


def chosen_factors(setup: GeneralSetup, factors: Any) -> list[str]:
    return [f"Common factors, by Ahn and Horenstein's eigenvalue ratio: {setup.n_factors}."] * (factors == "auto")


def _standard(effects: Sequence[str]) -> list[Hypothesis]:
    main = [effect for effect in effects if effect in SEARCHED]
    spatial = [effect for effect in main if effect != TIME_LAG]
    hypotheses = [Hypothesis.of(main), Hypothesis.of(spatial, set(main) - set(spatial))]
    return list(dict.fromkeys(hypotheses + [Hypothesis.of(effect, set(main) - {effect}) for effect in effects]))


def _estimating(hypothesis: Hypothesis, effects: Iterable[str]) -> Hypothesis:
    """With the effects that the formula has estimated too, unless they are tested."""
    if hypothesis == companions.HAUSMAN:
        return hypothesis
    return Hypothesis.of(hypothesis.tested, {*hypothesis.estimated, *effects} - set(hypothesis.tested))


def _check(selection: Selection) -> None:
    for hypothesis in selection.hypotheses:
        if hypothesis.adjusted_for:
            raise InputError("The general tests estimate the effects that they allow for. Use --estimated instead.")
        if SERIAL_ERROR in hypothesis.estimated:
            raise InputError(
                "A serial error can be tested but not estimated. To allow for one, estimate time_lag and "
                "lagged_regressors, which together cover it."
            )
