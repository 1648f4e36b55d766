"""Whom to treat, and what that is worth, when treatment is confounded but an instrument exists.

>>> import ivotr
>>> res = ivotr.fit("y ~ age+educ | kids3 | samesex", data=ivotr.datasets.angrist_evans())
>>> res.nobs
31857

The public interface is the names below, with `ivotr.datasets` and `ivotr.simulation`. Every other
module is private.
"""

from ivotr import datasets, simulation
from ivotr._version import VERSION
from ivotr.api import bounds, evaluate, fit
from ivotr.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    IvotrError,
    IvotrWarning,
    NotIdentifiedError,
    OverlapWarning,
    WeakInstrumentWarning,
)
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import Interval
from ivotr.inference.robust import ConfidenceSet
from ivotr.planning import power
from ivotr.results.bounds import Bounds
from ivotr.results.evaluation import Evaluation, side_by_side
from ivotr.results.fit import Fit, Stability
from ivotr.results.pooled import Pooled, pool
from ivotr.results.regimes import Everyone, Randomized
from ivotr.results.result_table import ResultTable
from ivotr.results.rule import Rule, load_rule
from ivotr.results.specification import Specification, load_specification
from ivotr.results.summary import Summary
from ivotr.results.transported import Transported
from ivotr.rules.gaussian import Gaussian
from ivotr.rules.linear import Linear
from ivotr.rules.tree import Tree

__version__ = VERSION
__all__ = [
    "Bounds",
    "ConfidenceSet",
    "ConvergenceWarning",
    "DataError",
    "Estimate",
    "Evaluation",
    "Everyone",
    "Fit",
    "FormulaError",
    "Gaussian",
    "Interval",
    "IvotrError",
    "IvotrWarning",
    "Linear",
    "NotIdentifiedError",
    "OverlapWarning",
    "Pooled",
    "Randomized",
    "ResultTable",
    "Rule",
    "Specification",
    "Stability",
    "Summary",
    "Transported",
    "Tree",
    "WeakInstrumentWarning",
    "bounds",
    "datasets",
    "evaluate",
    "fit",
    "load_rule",
    "load_specification",
    "pool",
    "power",
    "side_by_side",
    "simulation",
]
