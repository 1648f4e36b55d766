"""Studies of effects, checks and learned rules at a cutoff."""

import warnings

import numpy as np
from generators import cutoffs
from generators.designs import grid

import ivotr


def covers(estimate, truth):
    return bool(estimate.ci_low - 1e-9 <= truth <= estimate.ci_high + 1e-9)


def cutoff_effects(rng, curve, feature):
    data, arguments = cutoffs.simulate(rng, 5000, curve, feature)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ivotr.IvotrWarning)
        res = ivotr.evaluate(data=data, **arguments)
    truth, found = cutoffs.truth(feature), cutoffs.figures(res, feature)
    row = {f"covered, {name}": covers(each, truth[name]) for name, each in found.items()}
    high = 2 * truth["gain"]  # Half of the people at the cutoff are in the regime's group.
    row["covered, subgroup"] = covers(res.subgroup(cutoffs.REGIME), high)
    codes = [getattr(each.message, "code", None) or "" for each in said]
    return row | {"a check warned": any(code.startswith("cutoff") for code in codes)}


def cutoff_rules(rng, curve, rows):
    """The truth is the gain of the rule that was reported, among people at the cutoff."""
    (data, arguments), people = cutoffs.simulate(rng, rows, curve), cutoffs.at_the_cutoff()
    res, effect = ivotr.fit(data=data, cost=0.5, **arguments), people["effect"] - 0.5
    gain = np.mean(effect * res.predict(people))
    share = gain / np.maximum(effect, 0).mean()
    return {"share of the best gain": share, "covered": covers(res.difference(res, "none"), gain)}


STUDIES = {
    cutoff_effects: (
        [
            *grid(curve=cutoffs.CURVES, feature=("plain",)),
            *grid(curve=("covariates shift",), feature=cutoffs.FEATURES[1:]),
        ],
        300,
    ),
    cutoff_rules: (grid(curve=("covariates shift",), rows=(5000, 50_000)), 100),
}
