"""Suggest the three-part form of a formula that was written for another package."""

import re
from collections.abc import Callable

from ivotr.formulas.parsing import QUOTED

_BRACKETED = re.compile(r"[\[(]([^\[\]()|~=]+)[~=]([^\[\]()|=]+)[\])]")


def suggestion(
    formula: str, split: Callable[[str, str], list[str]], binary: Callable[[str], bool]
) -> str:
    """`split` cuts text at a mark outside brackets, and `binary` tests a column's name."""
    outcome, _, rest = (part.strip() for part in formula.partition("~"))
    if not rest or not outcome:
        return ""
    parts, roles = split(rest, "|"), None
    terms = split(parts[0], "+")
    inner = [term for term in terms if _BRACKETED.fullmatch(QUOTED.sub("_", term))]
    if inner:  # linearmodels and Stata
        terms.remove(inner[0])
        roles = re.split("[~=]", inner[0][1:-1], maxsplit=1)
    elif len(parts) > 1 and (last := [p for p in parts[1:] if "~" in p]):  # fixest and lfe
        roles = (
            last[0].removeprefix("(").removesuffix(")").split("~", 1)
            if last[0][0] == "("
            else last[0].split("~", 1)
        )
        groups = [g for part in parts[1 : parts.index(last[0])] for g in split(part, "+")]
        terms += [f"C({group})" for group in groups if group not in ("", "0")]
    elif len(parts) == 2:  # ivreg
        right = split(parts[1], "+")
        if right[0].startswith("."):
            gone = split(right[0], "-")[1:]
            right = [*(term for term in terms if term not in gone), *right[1:]]
        own, new = ([t for t in a if t not in b] for a, b in ((terms, right), (right, terms)))
        shared = [term for term in terms if term in right]
        if len(own) == 1 and new and (shared or binary(own[0])):
            terms, roles = shared, [own[0], " + ".join(new)]
        elif len(right) == 1 and binary(right[0]):
            written = f"{outcome} ~ {parts[0]} | {right[0]}"
            return (
                f"Write '{written} | 0' if there is no instrument. Otherwise put its column last, "
                f"as in '{written} | instrument'."
            )
    if roles is None:
        return "Name the treatment's column and the instrument's, each after a bar."
    covariates = " + ".join(term for term in terms if term not in ("", "1")) or "1"
    return f"Write '{outcome} ~ {covariates} | {roles[0].strip()} | {roles[1].strip()}'."
