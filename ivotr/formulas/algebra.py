"""Expand R's algebra of terms, such as ``(a + b + c)^2 - a:b``, stopping once it is too big."""

import re

from ivotr.formulas.limits import MAX_COLUMNS, too_wide

# Each term's variables in the order written, under its set of them. The intercept is empty.
Terms = dict[frozenset[str], tuple[str, ...]]
INTERCEPT: Terms = {frozenset(): ()}
MOST_TERMS = 4 * MAX_COLUMNS  # Some may yet be taken away.
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 2, ":": 3, "^": 4, "**": 4}


class NumberAsTerm(ValueError):
    pass


def expand(algebra: str, described: str) -> list[tuple[str, ...]]:
    """Give the terms, lowest order first, of text whose variables are all named like ``v12``."""
    tokens = ["", *reversed(re.findall(r"v\d+|[\d.]+|%in%|\*\*|\S", algebra))]
    terms = _Algebra(tokens, described).sum(dict(INTERCEPT))
    if len(tokens) != 1:
        raise ValueError("Some text is left over.")
    return sorted(terms.values(), key=len)


class _Algebra:
    def __init__(self, tokens: list[str], described: str) -> None:
        self.tokens, self.described = tokens, described

    def sum(self, terms: Terms) -> Terms:
        first = True
        while first or self.tokens[-1] in ("+", "-"):
            adding, first = True, False
            while self.tokens[-1] in ("+", "-"):
                adding = adding == (self.tokens.pop() == "+")
            if self.tokens[-1] == "0":  # "+ 0" is "- 1".
                adding, self.tokens[-1] = not adding, "1"
            for key, term in self.product(1).items():
                if adding:
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
            self.check(terms)
        return terms

    def product(self, above: int) -> Terms:
        left = self.atom()
        while (binding := _BINDING.get(mark := self.tokens[-1], 0)) > above:
            self.tokens.pop()
            if binding == 4:
                left = self.power(left, int(self.tokens.pop()))
                continue
            right = self.product(binding)
            if mark == "%in%":
                left, right = right, left
            if mark in ("/", "%in%"):
                whole = tuple(dict.fromkeys(name for term in left.values() for name in term))
                left = _merged(left, self.crossed({frozenset(whole): whole}, right))
            elif mark == "*":
                left = _merged(_merged(left, right), self.crossed(left, right))
            else:
                left = self.crossed(left, right)
        return left

    def atom(self) -> Terms:
        word = self.tokens.pop() if len(self.tokens) > 1 else ""
        if word == "(":
            inner = self.sum({})
            if self.tokens.pop() != ")":
                raise ValueError("A bracket is not closed.")
            return inner
        if re.fullmatch(r"v\d+", word):
            return {frozenset([word]): (word,)}
        if word == "1":
            return dict(INTERCEPT)
        raise NumberAsTerm if re.fullmatch(r"[\d.]+", word) else ValueError("A term is missing.")

    def power(self, base: Terms, order: int) -> Terms:
        if order < 1:
            raise ValueError("The power is not positive.")
        result = base
        for _ in range(min(order, len(base)) - 1):
            result = self.crossed(result, base)
        return result

    def crossed(self, first: Terms, second: Terms) -> Terms:
        result: Terms = {}
        for left, names in first.items():
            for right, others in second.items():
                if left | right not in result:
                    result[left | right] = tuple(dict.fromkeys(names + others))
            self.check(result)
        return result

    def check(self, terms: Terms) -> None:
        if len(terms) > MOST_TERMS:
            raise too_wide(self.described, float("inf"))


def _merged(first: Terms, second: Terms) -> Terms:
    return first | {key: term for key, term in second.items() if key not in first}
