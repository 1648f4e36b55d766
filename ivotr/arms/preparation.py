"""From a study with several arms to its fitted models."""

from dataclasses import dataclass, field, replace

import numpy as np

from ivotr.arms.analysis import ArmsAnalysis, ArmsGoal
from ivotr.arms.equations import VaryingCoefficients, choose_penalties, fit_varying
from ivotr.arms.first_stage import LinearFirstStage
from ivotr.arms.propensity import Propensity, fit_least_squares, fit_multinomial
from ivotr.arms.scores import ArmScores, arm_points, toward_mean
from ivotr.arms.search import choose_terms
from ivotr.core.arrays import Array, gram
from ivotr.core.tracked import Tracked
from ivotr.data.arms import ArmsStudy
from ivotr.data.options import Options
from ivotr.data.survival import uncensored
from ivotr.design.arms import ArmStrata
from ivotr.design.design import Design
from ivotr.design.groups import Centring, same_rows
from ivotr.design.rows import Rows
from ivotr.engine.model_specs import unseen_specs
from ivotr.errors import DataError, IvotrError, NotIdentifiedError, count
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.sample import Sample
from ivotr.estimands.scores import FLOOR_IN_ERRORS, HIGHEST_FLOOR, Floors, Scores
from ivotr.formulas.model_matrix import ModelMatrix, extended_matrix
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.frozen import FrozenModels, Penalties
from ivotr.nuisance.g_estimation import wide_factor_weight
from ivotr.nuisance.model import ROLES, Spec
from ivotr.treatments.arms import MOST_LEVELS

STRATA, STRATA_MEANS = "the strata", "the strata's means"  # The names of their terms.
MOST_SLOPES = 3_000  # Of the first stage. A limit on time, which grows with their cube.


def prepare_arms(
    study: ArmsStudy, estimand: Estimand, options: Options, goal: ArmsGoal
) -> ArmsAnalysis:
    _check_options(study, options)
    strata, points = ArmStrata(study.assignment), arm_points(len(study.arms.labels))
    rows = study.shuffled(options.seed)
    chosen = choose_terms(study, rows, options.adaptive)
    found = [*study.found, *chosen.notes]
    study = replace(
        study, found=found, added=chosen.stages, searched=chosen.responses, sampled=chosen.sampled
    )
    matrices = _matrices(study, chosen.main, strata, options.adaptive)

    taken, columns = points[study.taken], _whitened(study)
    basis = matrices["instrument"].basis
    stage = _linear_first_stage(
        study, strata.within(basis)(taken.T).T, strata.within(basis)(columns[: len(rows)].T).T
    )
    contrasts = np.array([points[a] - points[b] for a, b in study.arms.pairs])
    design = strata.design(
        rows, basis, columns, stage.fitted, contrasts, _rarest_share(study, rows)
    )
    strengths = [stage.conditional_f(each, design) for each in contrasts]

    sample = Sample(study.y, study.t, study.s, study.binary, design, study.seen)
    if study.censored:
        completed, sample = uncensored(study, sample, chosen.missingness)
        assert isinstance(completed, ArmsStudy)
        study = completed
    specs = {role: Spec(each.basis, matrix=each) for role, each in matrices.items()}
    if study.seen is not None:
        specs |= unseen_specs(study, chosen.missingness, {}, options)
    nuisance = Nuisance(
        sample=sample,
        formulas=Scores,
        specs=specs,
        delta_floor=options.delta_floor,
        folds=options.folds,
        seed=options.seed,
        runner=options.runner,
        labels=study.index,
        adaptive=options.adaptive,
    )
    fitting = _Fitting(study, matrices, strata, design, options)
    floors = options.choices.models.floors or _floors(
        options, "delta" in study.matrices, min(strengths)
    )
    scores = fitting.scores(
        nuisance.scores().y, points, columns, max(floors.relative, floors.truncation)
    )
    return ArmsAnalysis(
        study=study,
        nuisance=nuisance,
        estimand=estimand.with_means(True),
        goal=goal,
        arm_scores=scores,
        strengths=dict(zip(study.arms.pairs, strengths)),
        chosen=FrozenModels(penalties=fitting.penalties, floors=floors),
    )


def _check_options(study: ArmsStudy, options: Options) -> None:
    if options.means == "paper":
        raise NotIdentifiedError(
            "means='paper' cannot be used with Arms(): it needs each arm's uptake to be free of "
            "hidden causes, which fails if people are drawn out of their own choices. Leave it out."
        )
    unusable = {
        "encouraged=": options.encouraged is not None,
        "family=": options.family is not None,
        "A machine-learning model in nuisance=": bool(options.models[1]),
        "A known value in nuisance=": bool(options.models[2]),
    }
    for what in (what for what, given in unusable.items() if given):
        raise IvotrError(f"{what} cannot be used with Arms(). Leave it out.")
    width = max(each.basis.shape[1] for each in study.matrices.values())
    if (slopes := width * study.z.shape[1] * study.treatment_columns) > MOST_SLOPES:
        raise DataError(
            f"With {count(width - 1, 'column')} of covariates, the first stage of Arms() would "
            f"have {slopes:,} coefficients, over the limit of {MOST_SLOPES:,}. Use fewer, or pass "
            "a factor that the instrument was assigned within as strata=."
        )


def _matrices(
    study: ArmsStudy, default: ModelMatrix, strata: ArmStrata, adaptive: bool
) -> dict[str, ModelMatrix]:
    """Give each model's terms. By default, terms for the strata join those of delta and tau."""
    sited = default
    if adaptive and (indicators := strata.indicators()):
        sited = extended_matrix(default, indicators, study.weights, STRATA)
    plain = study.covariates
    if adaptive and (averages := strata.means_of(plain.own, plain.matrix_spec.names)):
        sited = extended_matrix(sited, averages, study.weights, STRATA_MEANS)
    matrices = {role: default if role in ("instrument", "outcome") else sited for role in ROLES}
    matrices |= {role: study.matrices[role] for role in ROLES if role in study.matrices}
    if study.s is None:  # The treatment is its own instrument, and complies exactly.
        matrices |= {"instrument": matrices["treatment"], "gamma": matrices["outcome"]}
    return matrices | {"pooled": default}


def _rarest_share(study: ArmsStudy, rows: Rows) -> float:
    """Give the share of people at the instrument's rarest level; or for numbers, at one of K."""
    if study.levels is None:
        return 1 / len(study.arms.labels)
    return min(map(rows.tally, study.assigned_columns.values())) / rows.size


def _whitened(study: ArmsStudy) -> Array:
    """Give the instrument's columns mean 0 and covariance I, so that their coding is no matter."""
    z, rows = study.z, len(study.y)
    z = z - study.weights @ z[:rows] / rows
    z /= np.abs(z).max(axis=0)
    sizes, directions = np.linalg.eigh(gram(z[:rows], study.weights) / rows)
    if sizes[0] < 1e-14:
        raise NotIdentifiedError(
            f"At some level of {study.name_of('instrument')!r}, everyone lacks the treatment. Drop "
            "that level's rows."
        )
    return np.asarray(z @ directions / np.sqrt(sizes))


def _linear_first_stage(study: ArmsStudy, d: Array, z: Array) -> LinearFirstStage:
    """Refuse a study in which some contrast of the arms has no instrument left."""
    role = "treatment" if study.s is None else "instrument"
    if np.linalg.eigvalsh(gram(z, study.weights) / len(z))[0] < 1e-9:
        raise NotIdentifiedError(
            f"The covariates determine some level or column of the {role} {study.name_of(role)!r}, "
            "so the arms are not identified. If one of them only restates it, remove that one. "
            "Leaving out any other would confound it."
        )
    stage = LinearFirstStage.of(d, z, study.weights)
    if (unmoved := stage.unmoved()) is not None:
        means = arm_points(d.shape[1] + 1) @ unmoved
        first, second = (study.arms.says(int(k)) for k in (means.argmax(), means.argmin()))
        raise NotIdentifiedError(
            f"The instrument {study.name_of(role)!r} does not move people in enough ways to tell "
            f"{first} from {second}. Merge arms that are alike in their effect. Or value the "
            "assignment itself: write 0 for the treatment, and use assignment_value()."
        )
    return stage


def _floors(options: Options, written: bool, least_f: float) -> Floors:
    """A default delta also has the floor ``min(9 / sqrt(F), 0.75)``, at the least F."""
    adapts = options.adaptive and options.delta_floor > 0 and not written
    noise = min(FLOOR_IN_ERRORS / max(least_f, 1e-12) ** 0.5, HIGHEST_FLOOR)
    return Floors(options.delta_floor, noise * adapts)


@dataclass(eq=False)
class _Fitting:
    """Fits the models in turn, and keeps the `penalties` that it chose for each."""

    study: ArmsStudy
    matrices: dict[str, ModelMatrix]
    stratification: ArmStrata
    design: Design
    options: Options
    penalties: dict[str, Penalties] = field(default_factory=dict)

    def scores(self, y: Tracked, points: Array, columns: Array, floor: float) -> ArmScores:
        weights, taken = self.design.rows.weights, points[self.study.taken]
        propensity, z = self._propensity(columns), columns[: len(taken)]
        plain = Centring(None, weights)
        stage = self._varying(("treatment", "delta"), taken, z, propensity.z, plain)
        mean, delta = np.tensordot(weights, stage.slopes, 1) / len(weights), stage.slopes
        if share := self._own_share():
            delta = delta - share * stage.own_parts(self.design)
        kept = toward_mean(delta, propensity.omega, weights, floor)
        delta = mean + kept[:, None, None] * (delta - mean)
        if floor == 0 and (unmoved := (np.linalg.svd(delta, compute_uv=False)[:, -1] < 1e-9).sum()):
            raise NotIdentifiedError(
                f"In {count(int(unmoved))}, the instrument does not tell the arms apart. Use a "
                "positive delta_floor, or drop those rows."
            )
        moving = np.einsum("ijk,ij->ik", delta, propensity.z)
        outcome = self._varying(
            ("outcome", "gamma"), y.value[:, None], taken, moving, self.stratification.centring
        )
        return ArmScores(
            y, points, taken, propensity, stage, outcome, delta, kept < 1, self.stratification
        )

    def _own_share(self) -> float:
        """Give how far each row's delta is fitted without its own unit, as it is for two arms."""
        if self.design.crowded and self._shrinks("delta"):
            return 1.0
        matrix = self.matrices["delta"]
        return wide_factor_weight(Spec(matrix.basis, matrix=matrix))

    def _shrinks(self, role: str) -> bool:
        own = (
            {"instrument": "treatment", "gamma": "outcome"}.get(role)
            if self.study.s is None
            else role
        )
        default = own is not None and own not in self.study.matrices
        return self.options.adaptive and default and self.matrices[role].basis.shape[1] > 1

    def _penalty(self, role: str, columns: Array, residual: Array) -> Array:
        frozen = self.options.choices.models.penalties.get(role)
        self.penalties[role], penalty = choose_penalties(
            self.matrices[role], columns, residual, self.design.rows, frozen
        )
        return penalty

    def _propensity(self, columns: Array) -> Propensity:
        """A factor's logit is shrunk if units are few, and a default outcome backs it up."""
        study, x = self.study, np.asarray(self.matrices["instrument"].basis)
        if study.levels is None or study.assignment.labels:
            few = same_rows(study.z.T).max() < MOST_LEVELS
            return fit_least_squares(columns, x, self.stratification, few)
        level = study.role("treatment" if study.s is None else "instrument")[1].astype(int)
        z, penalty = columns[: len(level)], None
        if self._shrinks("instrument") and self.design.crowded and "outcome" not in study.matrices:
            penalty = self._penalty("instrument", x[:, :1], z)
        values = z[np.unique(level, return_index=True)[1]]
        return fit_multinomial(level, values, x, study.weights, penalty)

    def _varying(
        self,
        roles: tuple[str, str],
        response: Array,
        regressors: Array,
        instruments: Array,
        centring: Centring,
    ) -> VaryingCoefficients:
        """Fit a level and slopes on the terms of two `roles`. Default slopes are shrunk."""
        level, slopes = (self.matrices[role].basis for role in roles)
        if roles[0] == "outcome":
            assigned = self.study.assigned
            level = self.stratification.with_small_means(level, assigned and assigned[1])
        penalty, given = None, (response, regressors, instruments)
        if self._shrinks(roles[1]):
            constant = fit_varying(*given, (level, slopes[:, :1]), centring)
            penalty = self._penalty(roles[1], instruments, constant.residual)
        return fit_varying(*given, (level, slopes), centring, penalty)
