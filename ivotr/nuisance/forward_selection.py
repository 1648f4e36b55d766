"""Find the products and steps that a regression clearly lacks, one at a time.

As in Friedman's (1991) adaptive splines, a term that has been chosen, or any part of it, may be
crossed again. Quick sums rank the candidates, and the best get a robust score test.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram, moments
from ivotr.design.rows import Rows
from ivotr.formulas.interactions import Component, Interaction
from ivotr.formulas.splines import Spline
from ivotr.nuisance.score_test import ScoreTest

ROUNDS = 8  # A limit on time. The safety net takes what is left.
TESTED = 3  # Candidates in each regression and round.
MOST_PIECES = 3  # Three-way interactions, beyond which cells are seldom large enough.
CUTS = 150  # The tries that a search along one covariate is charged for.
ROWS_PER_TERM = 22  # For each column that is added, and on each side of a threshold.
CLIP_AT = 4.0  # In standard deviations.
Ranked = tuple[float, Interaction]


def _orthonormal(x: Array, shares: Array) -> Array:
    """Give columns that span `x` (n, k), and have the identity for their Gram matrix under
    `shares`.
    """
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    spreads, vectors = np.linalg.eigh(gram(x, shares))
    live = spreads > 1e-10 * spreads[-1]
    return x @ (vectors[:, live] / np.sqrt(spreads[live]))


@dataclass(frozen=True, eq=False)
class _Places:
    """Each row's `place` among a covariate's `cuts`, and the share of `people` `below` each cut.

    `known` has, in each place, the line and any spline that the model already has.
    """

    place: Array
    cuts: Array
    below: Array
    known: Array
    people: float

    def best_cuts(
        self, column: int, parts: list[tuple[Array, Array]]
    ) -> Iterator[tuple[float, Component]]:
        """Give each response's best threshold, with its score statistic ``U**2 / V``.

        For the step 1{x <= cut}, U sums the residuals below the cut and V the weights, each less
        what the `known` terms explain. `parts` has, for each column that the step multiplies, its
        weights (n,) and its products with the residuals (responses, n). Their U**2, and their V,
        are added.
        """
        allowed = np.minimum(self.below, 1 - self.below) * self.people >= ROWS_PER_TERM - 1e-6
        if not allowed.any():
            return
        score, variance = np.zeros((len(parts[0][1]), len(self.cuts))), np.zeros(len(self.cuts))
        for weights, residuals in parts:
            mass = np.bincount(self.place, weights)
            sums = np.array([np.bincount(self.place, each) for each in residuals])
            # What the known terms would take up of each step is no part of its variance.
            span = _orthonormal(self.known, mass)
            explained = np.cumsum(span.T * mass, axis=1)[:, :-1]
            score += (np.cumsum(sums, axis=1)[:, :-1] - (sums @ span) @ explained) ** 2
            variance += np.cumsum(mass)[:-1] - (explained**2).sum(axis=0)
        for ranks in np.where(allowed, score / np.where(variance > 1e-9, variance, np.inf), -1.0):
            best = ranks.argmax()
            yield ranks[best], Component((column,), float(self.cuts[best]), 1 - self.below[best])


class _Screen:
    """Rank candidates by their score statistics, roughly: other covariates are not taken out."""

    def __init__(
        self,
        sources: Sequence[frozenset[str]],
        values: Array,
        splines: Sequence[Spline],
        rows: Rows,
    ) -> None:
        """Make each covariate a centred `Component`, and `lines`, their orthonormal columns side by
        side.
        """
        self.values, self.splines = values, {spline.column: spline for spline in splines}
        self.people = rows.people
        self.shares = rows.weights / rows.weights.sum()
        self.pieces, self.places = [], {}
        centre, spread = moments(values, rows.weights)
        for source in dict.fromkeys(each for each in sources if len(each) == 1):
            own = [k for k, each in enumerate(sources) if each == source and spread[k] > 0]
            if not own:
                continue
            column, clip_at = values[:, own[0]], np.inf
            if len(own) == 1 and ((column > column.min()) & (column < column.max())).any():
                self.places[own[0]] = self._places(own[0])
                clip_at = CLIP_AT * spread[own[0]]
            self.pieces.append(Component(tuple(own), None, centre[own], clip_at))
        parts = [self._orthonormal(piece.of(values)) for piece in self.pieces]
        self.lines = np.hstack([np.zeros((len(values), 0)), *parts])
        owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        self.members = 1.0 * (owner == np.arange(len(parts))[:, None])

    def _orthonormal(self, x: Array) -> Array:
        return _orthonormal(x, self.shares)

    def _places(self, column: int) -> _Places:
        """Group a column's values into at most `MOST_CUTS` places, with a cut midway between
        neighbours.
        """
        distinct, place = np.unique(self.values[:, column], return_inverse=True)
        through = np.cumsum(np.bincount(place, self.people)) / self.people.sum()
        ends = np.diff(np.floor(through * sizes.MOST_CUTS), append=np.inf) > 0
        last, place = np.flatnonzero(ends), (np.cumsum(ends) - ends)[place]
        x = self.values[:, column]
        known = [np.ones(len(x)), x - x.mean()]
        known += list(self.splines[column].terms(self.values).T) if column in self.splines else []
        means = np.array([np.bincount(place, self.shares * each) for each in known]).T
        cuts = (distinct[last[:-1]] + distinct[last[:-1] + 1]) / 2
        means = means / np.bincount(place, self.shares)[:, None]
        return _Places(place, cuts, through[last[:-1]], means, self.people.sum())

    def pairs(self, residuals: Array) -> Iterator[list[Ranked]]:
        """Rank the products of two terms, for each of the standardised `residuals` (responses, n).

        With u and v the terms' orthonormal columns, the rank is ``sum (sum_i e_i u_i v_i)**2`` over
        pairs of columns, divided by the sum of their ``mean[u**2 v**2]``: a score statistic for
        each column.
        """
        members, squares = self.members, self.lines**2
        widths = np.outer(members.sum(axis=1), members.sum(axis=1))
        # No term is crossed with itself, and for a wide factor that would take most of the time.
        narrow = members[members.sum(axis=1).argmax()] == 0

        def by_pair(crossed: Array) -> Array:
            sums = members[:, narrow] @ crossed @ members.T
            return np.maximum(sums, sums.T)

        variance = by_pair((squares.T[narrow] * self.shares) @ squares) / widths
        first, second = np.triu_indices(len(members), 1)
        for residual in residuals:
            score = by_pair(((self.lines.T[narrow] * residual) @ self.lines) ** 2)
            rank = (score / np.maximum(variance, 1e-9) / widths)[first, second]
            yield [
                (rank[k], Interaction.of([self.pieces[first[k]], self.pieces[second[k]]]))
                for k in np.argsort(-rank)[:TESTED]
            ]

    def further(self, parent: Interaction, residuals: Array) -> Iterator[list[Ranked]]:
        """Rank the products of `parent` with one more term, by the statistic of `pairs`."""
        factors, members = self._orthonormal(parent.terms(self.values)), self.members
        variance = members @ ((self.lines**2).T @ (self.shares * (factors**2).sum(axis=1)))
        for residual in residuals:
            score = members @ (((self.lines.T * residual) @ factors) ** 2).sum(axis=1)
            yield [
                (rank, Interaction.of([*parent.pieces, piece]))
                for rank, piece in zip(score / np.maximum(variance, 1e-9), self.pieces)
                if piece.columns[0] not in parent.columns
            ]

    def steps(self, parent: Interaction | None, residuals: Array) -> Iterator[list[Ranked]]:
        """Rank the best step in each covariate, alone or times `parent`."""
        factors = np.ones((len(self.values), 1)) if parent is None else parent.terms(self.values)
        factors, pieces = self._orthonormal(factors), () if parent is None else parent.pieces
        found: list[list[Ranked]] = [[] for _ in residuals]
        parts = [(self.shares * factor**2, residuals * factor) for factor in factors.T]
        for column in self.places.keys() - set(parent.columns if parent else ()):
            for ranked, best in zip(found, self.places[column].best_cuts(column, parts)):
                ranked.append((best[0], Interaction.of([*pieces, best[1]])))
        return iter(found)


def find_interactions(
    sources: Sequence[frozenset[str]],
    values: Array,
    splines: Sequence[Spline],
    earlier: Sequence[Interaction],
    tests: Sequence[ScoreTest],
    spare_columns: float,
    matters: Callable[[Array, float, Sequence[ScoreTest]], bool],
) -> list[Interaction]:
    """Add each product or step whose statistic, in any test, beats log n for each of its columns
    and the log of the number of candidates. At most `spare_columns` columns are added, and only
    those that `matters` accepts, given the other tests. The tests already have the `earlier`
    products, which may be crossed.
    """
    rows = tests[0].rows
    screen = _Screen(sources, values, splines, rows)
    chosen = list(earlier)
    for _ in range(ROUNDS if screen.pieces else 0):
        parts = dict.fromkeys(part for each in chosen for part in _parts(each))
        parents = [each for each in parts if len(each.pieces) < MOST_PIECES]
        count, steps = len(screen.pieces), CUTS * len(screen.places)
        tries = math.log(max(count * (count - 1) / 2 + steps + len(parents) * (count + steps), 1))
        per_column, best, margin = math.log(max(rows.size, 200)), [], 0.0
        for test, ranked in zip(tests, _ranked(screen, parents, tests)):
            for rank, product in ranked:
                new = [each for each in _parts(product) if _is_new(each, chosen)]
                width = sum(each.width for each in new)
                bar = product.width * per_column + tries
                if 2 * rank * product.width < bar or not 0 < width <= spare_columns:
                    continue
                terms = np.hstack([each.terms(values) for each in new])
                statistic = test.chi_square(terms)
                own = statistic - width * per_column - tries
                if own > margin and matters(terms, statistic, [t for t in tests if t is not test]):
                    best, margin = new, own
        if not best:
            break
        chosen, spare_columns = chosen + best, spare_columns - sum(each.width for each in best)
        tests = [
            test.with_terms(np.hstack([each.terms(values) for each in best])) for test in tests
        ]
    return chosen[len(earlier) :]


def _ranked(
    screen: _Screen, parents: list[Interaction], tests: Sequence[ScoreTest]
) -> list[list[Ranked]]:
    """Give each test's `TESTED` best candidates: pairs, thresholds, and either times a parent."""
    residuals = np.array([test.standardised for test in tests])
    searches: list[Callable[..., Iterator[list[Ranked]]]] = [screen.further, screen.steps]
    lists = [screen.pairs(residuals), screen.steps(None, residuals)]
    lists += [search(parent, residuals) for parent in parents for search in searches]
    joined = [{product: rank for own in each for rank, product in own} for each in zip(*lists)]
    return [
        [(ranks[each], each) for each in sorted(ranks, key=ranks.__getitem__)[-TESTED:]]
        for ranks in joined
    ]


def _parts(product: Interaction) -> list[Interaction]:
    """List a product with all its margins, without which its coding would matter."""
    pieces = product.pieces
    return [Interaction(each) for k in range(len(pieces)) for each in combinations(pieces, k + 1)]


def _is_new(product: Interaction, chosen: Sequence[Interaction]) -> bool:
    in_formula = len(product.pieces) == 1 and product.pieces[0].cut is None
    return not in_formula and product not in chosen
