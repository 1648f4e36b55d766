"""Group a matrix's columns into terms that share a prior, in a form free of their coding."""

from collections.abc import Sequence

import numpy as np

from ivotr.core.arrays import Array
from ivotr.smoothing.terms import Terms

SPANNED = 1e-6


def group_terms(coordinates: Array, sources: Sequence[frozenset[str]]) -> Terms:
    """Make one term of all the model columns that come from the same columns of the data.

    `coordinates` writes each standardised model column on the matrix's orthonormal slopes. An
    interaction keeps only what its main effects do not span, so that no reference level or origin
    matters. Aliased columns take part too, since which one is dropped depends on the order.
    """
    directions: dict[frozenset[str], Array] = {}
    for source in sorted(set(sources), key=lambda names: (len(names), sorted(names))):
        own = coordinates[:, [each == source for each in sources]]
        simpler = [part for names, part in directions.items() if names < source]
        if simpler:
            span = _orthonormal(np.hstack(simpler))
            own = own - span @ (span.T @ own)
        if (kept := _orthonormal(own)).size:
            directions[source] = kept
    parts = list(directions.values())
    return Terms(
        np.hstack([np.zeros((len(coordinates), 0)), *parts]),
        np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]),
        tuple(directions),
    )


def with_curves(terms: Terms, coordinates: Array, sources: Sequence[frozenset[str]]) -> Terms:
    """Add one term for each set of covariates that has a shape, less what simpler terms span."""
    lines = np.pad(terms.directions, ((0, coordinates.shape[1]), (0, 0)))
    parts = [(source, lines[:, terms.owner == k]) for k, source in enumerate(terms.sources)]
    for source in sorted(dict.fromkeys(sources), key=len):
        simpler = [part for names, part in parts if names <= source]
        span = _orthonormal(np.hstack([lines[:, :0], *simpler]))
        own = coordinates[:, [each == source for each in sources]]
        parts.append((source, _orthonormal(own - span @ (span.T @ own))))
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for _, part in parts])
    return Terms(np.hstack([part for _, part in parts]), owner, tuple(names for names, _ in parts))


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > SPANNED]
