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
    """Add one term for each covariate's bend, less what that covariate's straight line spans."""
    parts = [np.pad(terms.directions, ((0, coordinates.shape[1]), (0, 0)))]
    owner, curved = list(terms.owner), list(dict.fromkeys(sources))
    for number, source in enumerate(curved, len(terms.sources)):
        line = parts[0][:, terms.owner == terms.sources.index(source)]
        own = coordinates[:, [each == source for each in sources]]
        parts.append(_orthonormal(own - line @ (line.T @ own)))
        owner += [number] * parts[-1].shape[1]
    return Terms(np.hstack(parts), np.array(owner), (*terms.sources, *curved))


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > SPANNED]
