"""Runs the chosen tests on a network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from panelpipe.engine.groups.inverses import by_groups
from panelpipe.engine.traces.inverses import Inverses
from panelpipe.errors import InputError
from panelpipe.families.network import f_test
from panelpipe.families.network.gmm import MomentModel, tiny_groups
from panelpipe.families.network.quadratics import POWERS
from panelpipe.families.network.sample import Network
from panelpipe.families.selection import Names, Selection, held_values, split_names
from panelpipe.families.spatial import rows as spatial
from panelpipe.inference.hypotheses import CONTEXTUAL, SPATIAL_ERROR, SPATIAL_LAG, WORDS, Hypothesis
from panelpipe.inference.outcomes import Estimate, Evaluation, Outcome
from panelpipe.models.group_projection import GroupProjection
from panelpipe.models.likelihood.fit import LikelihoodFit
from panelpipe.models.likelihood.gaussian import SPATIAL
from panelpipe.models.precision import refined
from panelpipe.models.specification import Specification

EFFECTS = (*SPATIAL, CONTEXTUAL)
CONTEXTUAL_TESTS = (
    Hypothesis.of(CONTEXTUAL),
    Hypothesis.of(CONTEXTUAL, adjusted_for=SPATIAL),
    Hypothesis.of(CONTEXTUAL, SPATIAL),
)
"""The paper's Table 2. Its Table 1 is the standard set of the spatial tests."""
UNEVEN_ROWS = (
    "The likelihood needs every row of the weights to sum to one, and {count:,} do not (members who name nobody, or "
    "weights that are not row-standardised). Use the gmm tests."
)
MIRRORED = (
    "Not identified: once the group effects are removed, the peers' outcome is a multiple of the member's own, as in "
    "complete groups of one size. The {effect} needs groups of different sizes, or members with different peers."
)
NO_QUADRATIC_MOMENT = (
    "Not identified by GMM: every pair within a group is tied equally, so no moment responds to the spatial error. "
    "The lm tests can use differences in group size."
)
NO_CONTEXTUAL = "Not identified: the group effects and the regressors explain every contextual term exactly."
_LETTERS = {SPATIAL_ERROR: "rho", SPATIAL_LAG: "lambda", CONTEXTUAL: "psi"}


def evaluate(
    model: Specification,
    selection: Selection,
    *,
    contextual: Names = (),
    held: Mapping[str, float] | None = None,
    traces: str = "auto",
) -> Evaluation:
    contextual, held = split_names(contextual), held_values(held, EFFECTS)
    _check(model, selection, contextual, held)
    projection, held_spatial = GroupProjection.of(model), any(effect in held for effect in SPATIAL)
    uneven = max(projection.uneven_rows)
    methods = dict.fromkeys(("gmm", "lm") if uneven else ("lm", "gmm"), lambda hypothesis: True)
    methods["f"] = lambda hypothesis: hypothesis == f_test.HYPOTHESIS and not held_spatial
    rows = selection.rows(EFFECTS, spatial.STANDARD + CONTEXTUAL_TESTS * bool(contextual), methods)
    away_from_zero = held_spatial or any(hypothesis.estimated for hypothesis, _ in rows)
    with_gmm = any(method == "gmm" for _, method in rows)
    network = Network.read(model, projection, model.columns_of(contextual), away_from_zero, with_gmm)

    available = EFFECTS if network.contextual else SPATIAL
    done, fits = {}, []
    for method in dict.fromkeys(method for _, method in rows):
        obstacles = _obstacles(network, method)
        for hypothesis in (hypothesis for hypothesis, its_method in rows if its_method == method):
            reasons = [reason for effect, reason in obstacles.items() if effect in hypothesis.effects]
            if reasons:
                done[hypothesis, method] = Outcome.impossible(
                    hypothesis, method, _label(hypothesis, method), reasons[0]
                )
        hypotheses = [row[0] for row in rows if row[1] == method and row not in done]
        if method == "f":
            done |= {(h, method): f_test.f_test(network, held.get(CONTEXTUAL, 0.0)) for h in hypotheses}
            continue
        full = [effects for effects in selection.full_model(available, rows) if obstacles.keys().isdisjoint(effects)]
        models = sorted({*map(network.fitted, hypotheses), *full}, key=lambda effects: (len(effects), effects))
        if method == "lm":
            evaluation = _by_likelihood(network, hypotheses, models, held, traces)
        else:
            evaluation = _by_moments(network, hypotheses, models, held)
        done |= {(outcome.hypothesis, method): outcome for outcome in evaluation.outcomes}
        fits += [replace(fit, estimated=effects) for fit, effects in zip(evaluation.fits, models, strict=True)]
    settings = {"contextual": list(contextual), "held": held}
    return Evaluation([done[row] for row in rows], fits, _notes(network, [h for h, _ in rows]), settings)


def estimated(
    model: Specification, effects: tuple[str, ...], method: str, contextual: Sequence[str], traces: str = "auto"
) -> tuple[Estimate | str, Evaluation]:
    """One model's estimates, or why it has none; and the tests of the spatial effects that it leaves out."""
    left_out = [effect for effect in SPATIAL if effect not in effects]
    hypotheses = tuple(Hypothesis.of(tested, set(effects) - {tested}) for tested in left_out or SPATIAL[:1])
    selection = _WithModel(hypotheses, (method,), model=tuple(sorted(effects)))
    evaluation = evaluate(model, selection, contextual=contextual if CONTEXTUAL in effects else (), traces=traces)
    fits = (fit for fit in evaluation.fits if set(fit.estimated) == set(effects))
    return next(fits, None) or evaluation.outcomes[0].remarks[0].text, evaluation


@dataclass(frozen=True)
class _WithModel(Selection):
    """Fits one model, whatever the tests need."""

    model: tuple[str, ...] = ()

    def full_model(self, effects: Sequence[str], rows: Sequence[tuple[Hypothesis, str]]) -> list[tuple[str, ...]]:
        return [self.model]


def _check(model: Specification, selection: Selection, contextual: Sequence[str], held: Mapping[str, float]) -> None:
    if model.panel.n_periods > 1:
        raise InputError(
            f"The network tests take one period, and this data has {model.panel.n_periods}. Keep one period, or use "
            "the static tests."
        )
    named = [*held, *(effect for hypothesis in selection.hypotheses for effect in hypothesis.effects)]
    if not contextual and (CONTEXTUAL in named or selection.methods == ("f",)):
        raise InputError("The model has no contextual effects. Name their terms with --contextual.")
    if not all(map(math.isfinite, held.values())):
        raise InputError("An effect can be held only at a finite number.")
    for matrix in model.spatial_matrices:
        model.require_informative_weights(matrix, demeaned=False)


def _obstacles(network: Network, method: str) -> dict[str, str]:
    """The effects about which a method can say nothing, each with the reason."""
    if method == "lm" and (uneven := max(network.projection.uneven_rows)):
        return dict.fromkeys(EFFECTS, UNEVEN_ROWS.format(count=uneven))
    obstacles = {effect: MIRRORED.format(effect=WORDS[effect]) for effect in network.mirrored_effects()}
    if method == "gmm" and network.quadratics and network.quadratics.vanishing[-POWERS]:
        obstacles.setdefault(SPATIAL_ERROR, NO_QUADRATIC_MOMENT)
    return obstacles | ({} if network.contextual else {CONTEXTUAL: NO_CONTEXTUAL})


def _by_likelihood(
    network: Network,
    hypotheses: Sequence[Hypothesis],
    models: Sequence[tuple[str, ...]],
    held: Mapping[str, float],
    traces: str,
) -> Evaluation:
    def with_traces(inverses: Inverses) -> Evaluation:
        if any(effect in SPATIAL for effects in (held, *models) for effect in effects):
            inverses = by_groups(inverses, network.projection.projector.groups, network.projection.matrices)
        nulls = {
            effects: LikelihoodFit.fit(network.sample, inverses, network.null(effects, held)) for effects in models
        }
        outcomes = [nulls[network.fitted(h)].outcome(h, "lm", _label(h, "lm")) for h in hypotheses]
        outcomes = [nulls[network.fitted(o.hypothesis)].compared(o, network.sample, inverses) for o in outcomes]
        return Evaluation(outcomes, [null.estimates() for null in nulls.values()])

    return refined(network.sample.model, traces, with_traces)


def _by_moments(
    network: Network, hypotheses: Sequence[Hypothesis], models: Sequence[tuple[str, ...]], held: Mapping[str, float]
) -> Evaluation:
    nulls = MomentModel.fit_all(network, [network.null(effects, held) for effects in models])
    size = network.projection.size
    outcomes = [nulls[models.index(network.fitted(h))].outcome(h, _label(h, "gmm"), size) for h in hypotheses]
    outcomes = [o if o.hypothesis.tested == (CONTEXTUAL,) else o.remarking(tiny_groups(network)) for o in outcomes]
    return Evaluation(outcomes, [null.fit for null in nulls])


def _label(hypothesis: Hypothesis, method: str) -> str:
    """The paper's name for a test."""
    if method == "f":
        return "F"
    subscript = "_".join(letter for effect, letter in _LETTERS.items() if effect in hypothesis.tested)
    conditional = any(effect in SPATIAL for effect in hypothesis.estimated)
    return f"LM_{subscript}^{'m' if method == 'lm' else 'g'}{'A' * conditional}{'*' * bool(hypothesis.adjusted_for)}"


def _notes(network: Network, hypotheses: Sequence[Hypothesis]) -> list[str]:
    projection, groups = network.projection, network.sample.model.panel.groups
    sizes = projection.group_sizes
    extent = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.min() < sizes.max())
    source = f"the column {groups.column}" if groups else "the network's connected components"
    notes = [f"Groups from {source}: {len(sizes):,}, of {extent} members."]
    if idle := sizes.sum() - projection.n_informative:
        notes.append(
            f"Members who carry no information, because their group's effects fit them exactly: {idle:,}. They are "
            "alone in their group" + ("." if projection.only_demeans else ", or in a pair with unequal row sums.")
        )
    if any(CONTEXTUAL in network.fitted(h) and CONTEXTUAL not in h.estimated for h in hypotheses):
        notes.append(
            "The tests of the spatial effects fit the contextual slopes like any other slopes, although their rows do "
            "not list them as estimated."
        )
    return notes + network.sample.notes
