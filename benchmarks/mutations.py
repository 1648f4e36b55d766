"""Switch off each statistical correction in a copy of the package, and see that a test fails."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAIRINGS, FEW = "design/test_pairings.py", "design/test_few_clusters.py"
EXACT = "design/test_closed_forms.py"
INDEXED, STRATA = "design/test_index.py", "design/test_strata.py"
MISSING, ADAPTIVE = "data/test_missing.py", "nuisance/test_adaptive_models.py"
NET, REWEIGHTING = "nuisance/test_safety_net.py", "design/reweighting.py"
VARIANCE, ARMS = "inference/test_corrections.py", "arms/test_arm_estimates.py"
CARRIED, TRANSPORT = "engine/transport.py", "questions/test_transport.py"
CUTOFF, CUTOFFS = "design/cutoff.py", "design/test_cutoffs.py"
CURVES = "questions/test_survival_curves.py"
# Each correction's file, its code, the code without it, and the tests that should miss it.
CORRECTIONS = {
    "leave-out index": (
        "design/index.py",
        "fitted if self.count == 1 else",
        "fitted if 1 else",
        INDEXED,
    ),
    "own part through centring": (
        "design/index.py",
        "sum(g * h for g, h, _ in columns)",
        "0",
        INDEXED,
    ),
    "own part of a cluster": ("design/index.py", "- returned - further", "- 0 * further", EXACT),
    "leave out the cluster": ("design/index.py", "None if nested else clusters", "None", PAIRINGS),
    "levels nested in clusters": ("design/index.py", "bool(share > MOSTLY)", "False", PAIRINGS),
    "the index's own noise": ("design/index.py", "self.count == 1 or self.nested", "True", EXACT),
    "leverage in F": ("design/index.py", "np.maximum(1 - leverage, 0.05)", "1", EXACT),
    "centring's inflation": ("design/stratified.py", ") * self._inflation", ")", STRATA),
    "centring in strata": ("design/stratified.py", "raw - level *", "raw - 0 *", STRATA),
    "errors after projection": ("design/stratified.py", "b - self.within.explained(b)", "b", EXACT),
    "shares as assigned": (
        "design/stratified.py",
        "ramp(arm_units, sizes.OWN_SHARE)",
        "1 + 0 * arm_units",
        PAIRINGS,
    ),
    "weights by arm and stratum": (
        "design/stratified.py",
        "ramp(evidence, (CLEAR_Z, CLEAR_Z + 1))",
        "0",
        PAIRINGS,
    ),
    "projection of r": ("design/stratified.py", "r - within.explained(r)", "r", PAIRINGS),
    "chances within strata": ("design/stratified.py", "<= CLEAR_P", "<= -1", PAIRINGS),
    "reweighting strata": (REWEIGHTING, "if not usable.any() or", "if True or", PAIRINGS),
    "weights leave out": (
        REWEIGHTING,
        "f - sums(strata.units, influence) / strata.kept",
        "f",
        EXACT,
    ),
    "calibrating the weights": (REWEIGHTING, "return kept *", "return 0 *", PAIRINGS),
    "a low but clear first stage": (
        REWEIGHTING,
        "np.minimum(LEAST, CLEAR_Z * np.sqrt(variance) / typical)",
        "LEAST + 0 * variance",
        PAIRINGS,
    ),
    "a typical stratum": (REWEIGHTING, "typical = max(np", "typical = 1.0 or max(np", PAIRINGS),
    "inverse weights' level": (
        "estimands/scores.py",
        "leave_out_stratum_mean(departure, 1.0)",
        "leave_out_stratum_mean(0 * y, 1.0)",
        PAIRINGS,
    ),
    "inverse weights' total": ("estimands/scores.py", "(sign * scale)", "sign", PAIRINGS),
    "splines within clusters": ("design/score_variance.py", "if clusters is None", "if True", FEW),
    "steps in pairs": ("design/groups.py", "1.0, 1 - share)", "1.0, 1.0)", PAIRINGS),
    "a learner's strata": (
        "nuisance/g_estimation.py",
        "= scores.reweighted(scores.complier",
        "= (scores.complier",
        "nuisance/test_learners.py",
    ),
    "a cell's own level": ("nuisance/equations.py", "np.append(0.0, centre[1:])", "centre", FEW),
    "a first stage that is a square": (REWEIGHTING, "power < 1.5", "True", PAIRINGS),
    "a leniency made by hand": ("design/index.py", "]) > CLEAR_Z", "]) > np.inf", PAIRINGS),
    "the observed mean in pairs": ("estimands/scores.py", "* over_r.value", "* 0", PAIRINGS),
    "a line under gamma's learner": (
        "nuisance/cache.py",
        '.get("gamma_line")',
        '.get("")',
        "nuisance/test_learners.py::test_a_learner_of_gamma_starts_from_its_line",
    ),
    "the weights' errors": (REWEIGHTING, ") * self.influence", ") * 0", EXACT),
    "strata's levels": (
        "engine/model_specs.py",
        "not study.assignment.has_fixed_effects",
        "True",
        PAIRINGS,
    ),
    "strata's loss": (
        "design/assignment.py",
        "self.strata is None or self.strata.max() == 0",
        "True",
        PAIRINGS,
    ),
    "drop-outs' errors": ("design/assignment.py", "if not self.retention", "if True", EXACT),
    "drop-outs' weights": (
        "data/dropouts.py",
        " / np.maximum(chance, EXTREME_PROBABILITY)",
        "",
        MISSING,
    ),
    "missing outcomes": (
        "estimands/scores.py",
        "        if seen is None:",
        "        if True:",
        MISSING,
    ),
    "censoring": (
        "estimands/scores.py",
        "if excess is None else",
        "if True else",
        "nuisance/test_censoring.py",
    ),
    "arms weighted in strata": (
        "nuisance/regressions.py",
        "chosen * np.abs(r) *",
        "chosen *",
        PAIRINGS,
    ),
    "rows with one arm": (
        "estimands/scores.py",
        "if both.all() or not both.any()",
        "if True",
        PAIRINGS,
    ),
    "leverage": ("design/leverage.py", "inflation = kept**-0.5", "inflation = kept**0", FEW),
    "Student's t": ("design/leverage.py", "max(float(df), 1.0)", "np.inf", FEW),
    "a group's own clusters": (
        "design/design.py",
        "min(own.df, self.leverage.df)",
        "self.leverage.df",
        FEW,
    ),
    "slopes for few clusters": (
        "design/design.py",
        "self.leverage.crowding > CROWDED",
        "False",
        FEW,
    ),
    "bends in few clusters": (
        "nuisance/score_test.py",
        "-max(left - 1 - len(score) / 2, 0.0) * np.log1p(-share)",
        "units * share / (1 - share)",
        FEW,
    ),
    "leave-out delta": (
        "nuisance/g_estimation.py",
        "wide_factor_weight(spec)) == 0",
        "wide_factor_weight(spec)) >= 0",
        PAIRINGS,
    ),
    "new rows' strata": ("engine/predictions.py", "LEVEL_BINS = 40", "LEVEL_BINS = 1", PAIRINGS),
    "the models' errors": (
        "inference/sandwich.py",
        "dict(gradients), [], []",
        "{}, [], []",
        "inference",
    ),
    "shrinking": (
        "nuisance/model.py",
        "self.terms is not None and self.x.shape[1] > 1",
        "False",
        ADAPTIVE,
    ),
    "splines": ("nuisance/selection.py", "margins[spline] > 0", "False", ADAPTIVE),
    "thin cells": ("nuisance/regressions.py", "if is_wide(spec) and", "if False and", ADAPTIVE),
    "delta's floor": (
        "estimands/scores.py",
        "return self.delta_floor * ",
        "return 0 * ",
        "analysis",
    ),
    "delta's truncation": (
        "estimands/scores.py",
        "if not self.truncates_delta",
        "if True",
        VARIANCE,
    ),
    "bounds' steady choice": (
        "nuisance/cache.py",
        "if not regressions.is_wide(spec) or",
        "if True or",
        VARIANCE,
    ),
    "unseen events": ("inference/influence.py", "EVENTS = 1.5", "EVENTS = 0.0", "analysis"),
    "a rule's added variance": (
        "inference/fold_variance.py",
        "FACTOR = 1.5",
        "FACTOR = 0.0",
        VARIANCE,
    ),
    "a rule's own departure": (
        "inference/fold_variance.py",
        "if decisions.reported is not None:",
        "if False:",
        VARIANCE,
    ),
    "cross-fitting a rule": (
        "engine/task.py",
        "left_out=left_out",
        "left_out=None",
        "engine/test_crossfitting.py",
    ),
    "cross-fitting learners": (
        "nuisance/out_of_fold.py",
        "rows.weights * (fold_of != fold)",
        "rows.weights",
        "nuisance/test_learners.py",
    ),
    "a robust set's terms": (
        "inference/robust.py",
        "design.rows.size - parameters",
        "design.rows.size",
        VARIANCE,
    ),
    "Hotelling's allowance": (
        "inference/equality.py",
        "min(design.leverage.df, design.rows.size - 1)",
        "1e9",
        VARIANCE,
    ),
    "heterogeneity's terms": (
        "questions/heterogeneity.py",
        "rows.size - controls.shape[1] - 1",
        "rows.size",
        VARIANCE,
    ),
    "a group's shrinkage": (
        "estimands/instrumented.py",
        "Tracked(group)), (top, bottom)]",
        "Tracked(group))]",
        "questions/test_subgroups.py",
    ),
    "learned groups' p-value": ("questions/subgroups.py", "max(p, test.pvalue)", "p", VARIANCE),
    "agreement's blindness": ("checks/agreement.py", "(x[part] @ step)", "0", VARIANCE),
    "learners' calibration": (
        "nuisance/out_of_fold.py",
        "if setting.adaptive and (spec",
        "if False and (spec",
        "nuisance/test_learners.py::test_learners_that_follow_noise_are_drawn_back_to_their_mean",
    ),
    "gamma follows delta": (
        "nuisance/shrinking.py",
        "if variance == 0:",
        "if True:",
        f"{ADAPTIVE}::test_gamma_is_free_to_follow_delta_when_many_terms_change_both",
    ),
    "a Jacobian near 0": (
        "nuisance/jacobians.py",
        "2 * error *",
        "0 *",
        "design/test_few_clusters.py::test_a_jacobian_near_zero_does_not_square_the_error",
    ),
    "products and steps": (
        "nuisance/forward_selection.py",
        "return chosen[len(earlier) :]",
        "return []",
        "nuisance/test_interactions.py",
    ),
    "the safety net": ("nuisance/safety_net.py", "bias > NOTABLE_BIAS", "False", NET),
    "copies in the net's folds": (
        "engine/search_regressions.py",
        "if units.max() + 1 == len(rows):",
        "if True:",
        f"{NET}::test_copies_of_a_row_are_no_pattern",
    ),
    "delta's splines": ("engine/search.py", "if test else []", "if False else []", NET),
    "anchoring when all the encouraged comply": (
        "estimands/scores.py",
        "self.weight - (1.0 - encouraged) * self.r",
        "self.weight",
        "engine/test_means.py",
    ),
    "the doubt in shrinking": (
        "smoothing/smoother.py",
        "following = inverse / np.diag(inverse)",
        "following = np.eye(len(inverse))",
        "questions/test_effects.py::test_a_plain_line_has_about_the_error_of_its_own_model",
    ),
    "a rare outcome's prior": ("nuisance/shrinking.py", "min(variance, 1.0)", "variance", VARIANCE),
    "a missed curve": (
        "smoothing/cate_model.py",
        "MISFIT, UNSEEN = 7.0",
        "MISFIT, UNSEEN = 0.0",
        "inference/test_corrections.py",
    ),
    "effects that follow risk": (
        "smoothing/cate_model.py",
        "shapes, observational_fit = list(self.risks), None",
        "shapes, observational_fit = [], None",
        "questions/test_effects.py::test_an_effect_that_follows_the_risk_is_learned_with_no_observational_contrast",
    ),
    "a ranking's spread": (
        "questions/calibration.py",
        "RANKING_SPREAD = 1.2",
        "RANKING_SPREAD = 0.0",
        "inference/test_corrections.py",
    ),
    "ranking by earlier folds": (
        "questions/calibration.py",
        "split.fold(fold, split.count)",
        "split.fold(fold)",
        "inference/test_corrections.py",
    ),
    "rare placebos": (
        "checks/contrasts.py",
        "squares @ r**2, 1e-300), 1.0)",
        "np.inf, 1e-300), 1.0)",
        "checks/test_checks.py::test_a_rare_placebo_that_misses_a_small_arm_by_chance_passes",
    ),
    "placebos missing in one arm": (
        "checks/contrasts.py",
        ", scores.r * moved)",
        ")",
        "checks/test_checks.py::test_a_placebo_keeps_its_size_when_one_arm_lacks_most_of_it",
    ),
    "Rubin's variance": (
        "inference/pooling.py",
        " + self.between\n",
        "\n",
        "inference/test_arithmetic.py",
    ),
    "products that could bias": (
        "nuisance/selection.py",
        "NOTABLE_BIAS = 0.1",
        "NOTABLE_BIAS = 0.0",
        "nuisance/test_interactions.py",
    ),
    "counted people's variance": (
        "design/rows.py",
        "(values.T / np.sqrt(self.counts)).T",
        "values",
        "data/test_counts.py",
    ),
    "Newton steps on all rows": (
        "dask/solving.py",
        "if fraction == 1:\n",
        "if True:\n",
        "dask/test_agreement_with_memory.py::test_the_sample_alone_would_not_do",
    ),
    "parents' steps": (
        "tall/newton.py",
        "parents = {parent: inverse @ each.T for",
        "parents = {parent: 0 * inverse @ each.T for",
        "tall/test_solving_together.py",
    ),
    "frozen penalties on tall data": (
        "tall/newton.py",
        "self.frozen.get(key.name)",
        "None",
        "tall/test_solving_together.py::test_a_specification_s_penalties_are_kept_on_other_rows",
    ),
    "a variance that cancels": (
        "inference/deferred.py",
        "CANCELLED = 1e-6",
        "CANCELLED = -1.0",
        "tall/test_long_data.py::test_a_difference_that_nearly_cancels_keeps_its_digits",
    ),
    "all rows' floor": (
        "tall/newton.py",
        '"delta_error": float(',
        '"delta_error": 7 * float(',
        "dask/test_agreement_with_memory.py::test_a_weak_first_stage_gets_the_floor_of_all_rows",
    ),
    "a sampled rule's own rows": (
        "dask/regimes.py",
        "or regime.sampler is None:",
        "or True:",
        "dask/test_agreement_with_memory.py::test_a_rule_that_learns_its_rows_by_heart_gains_nothing",
    ),
    "clusters in buckets": (
        "dask/units.py",
        "if self.cluster is None:",
        "if True:",
        "dask/test_agreement_with_memory.py::test_no_order_matters_and_clusters_may_span_partitions",
    ),
    "identical rows in buckets": (
        "dask/units.py",
        "if content.is_unique else",
        "if True else",
        "dask/test_agreement_with_memory.py::test_identical_rows_count_as_separate_people",
    ),
    "arms: a stratum's fixed numbers": (
        "arms/scores.py",
        " - self.in_strata.by_design[0]",
        "",
        f"{ARMS}::test_each_stratum_has_its_own_effects_and_counts_by_its_size",
    ),
    "arms: a stratum's own first stage": (
        "arms/stratum_effects.py",
        "(m + step)",
        "m",
        f"{ARMS}::test_each_stratum_has_its_own_effects_and_counts_by_its_size",
    ),
    "arms: the strata's means": (
        "arms/preparation.py",
        "if adaptive and (averages",
        "if False and (averages",
        f"{ARMS}::test_a_difference_between_strata_does_not_pass_into_the_slopes",
    ),
    "a pooled error for unequal loss": (
        "data/attrition.py",
        "max(robust, math.sqrt(counts @ (side**2 * pooled)))",
        "robust",
        "summary/test_agreement.py::test_a_small_arm_that_loses_nobody_is_no_sign_of_unequal_loss",
    ),
    "arms: balance in small strata": (
        "design/arms.py",
        "(influence - fitted) * self.inflation",
        "influence - fitted",
        f"{ARMS}::test_in_triplets_an_effect_has_the_paired_error",
    ),
    "cutoff: bias correction": (CUTOFF, "own -= (own @ x**2) *", "own -= 0 *", CUTOFFS),
    "cutoff: scores at the limit": (CUTOFF, "coin - self.contrast)", "0 * coin)", CUTOFFS),
    "cutoff: each side's trend": (CUTOFF, "fitted + (trend -", "fitted + 0 * (trend -", CUTOFFS),
    "cutoff: local residuals": (CUTOFF, "self.window.residual(b) *", "b *", CUTOFFS),
    "cutoff: leverage": (CUTOFF, "self.window.inflation if", "1.0 if", CUTOFFS),
    "arms: the rest of the budget": (
        "rules/arm_solving.py",
        "if shift.any():",
        "if False:",
        "arms/test_arm_rules.py::"
        "test_a_group_that_cannot_all_have_the_best_arm_gets_one_that_fits_the_budget",
    ),
    "an index's direct effect keeps the penalties": (
        "questions/sensitivity.py",
        "if analysis.design.index is not None:",
        "if False:",
        "questions/test_direct_effects.py",
    ),
    "curves adjust for the rule's covariates": (
        "results/call.py",
        'self.arguments.get("rule_covariates")',
        "None",
        CURVES,
    ),
    "curves keep a specification's terms": (
        "questions/survival_curves.py",
        "scope=study.plan.scope,",
        "scope=study.plan.scope, shapes=None,",
        CURVES,
    ),
    "transport's regression": (CARRIED, " + gap @ fit.coef", "", TRANSPORT),
    "error of that regression": (CARRIED, "x @ (balanced.inverse @ gap)", "0.0", TRANSPORT),
    "error of the balancing weights": (
        CARRIED,
        "gamma = balanced",
        "gamma = 0 * balanced",
        TRANSPORT,
    ),
    "the population's own error": (CARRIED, "* shares * len(shares)", "* 0", TRANSPORT),
    "residuals that leave out": (CARRIED, "* fit.left_out", "* (x @ fit.coef)", TRANSPORT),
    "the weights' degrees of freedom": (
        CARRIED,
        "min(noise.df, balanced.df)",
        "noise.df",
        TRANSPORT,
    ),
    "a transported rule's folds": (CARRIED, "if regime.valued.by_fold:", "if False:", TRANSPORT),
}


def is_missed(file, code, without, tests):
    with tempfile.TemporaryDirectory() as folder:
        for part in ("ivotr", "tests", "benchmarks", "vignettes"):
            shutil.copytree(ROOT / part, Path(folder, part))
        for part in ("conftest.py", "pyproject.toml"):
            shutil.copy(ROOT / part, folder)
        path = Path(folder, "ivotr", file)
        if code not in (source := path.read_text("utf-8")):
            raise SystemExit(f"{file} no longer has {code!r}.")
        path.write_text(source.replace(code, without), "utf-8")
        command = [sys.executable, "-m", "pytest", "-x", "-q", "--all", f"tests/{tests}"]
        run = subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True
        )
        return run.returncode == 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the corrections to switch off; by default all")
    unguarded = []
    for name in parser.parse_args().names or CORRECTIONS:
        missed = is_missed(*CORRECTIONS[name])
        unguarded += [] if missed else [name]
        print(f"{name}: {'a test fails' if missed else 'NO TEST FAILS'}", flush=True)
    sys.exit(f"Unguarded: {', '.join(unguarded)}" if unguarded else 0)
