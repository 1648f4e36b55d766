"""Split a formula into its roles, and expand its covariates into terms."""

import ast
import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ivotr.errors import FormulaError, listing
from ivotr.formulas.algebra import NumberAsTerm, expand
from ivotr.formulas.expressions import Expression
from ivotr.formulas.limits import MAX_COLUMNS, too_wide
from ivotr.formulas.parsing import QUOTED
from ivotr.formulas.suggestions import EFFECT_VARIES, ONE_TREATMENT, suggestion
from ivotr.frames.table import Table

MAX_CHARACTERS = 10_000  # It bounds the time that parsing takes.
FORM = "outcome ~ covariates | treatment | instrument"
Term = tuple[Expression, ...]
_ATOM = re.compile(QUOTED.pattern + r"|\{|%in%|[\w.\u0300-\u036f]+(\s*\()?")
_INNER_FORMULA = re.compile(r"\[[^\]]*~|\|\s*\([^~]*[\w)]\s*~")  # linearmodels', and lfe's.
_CUTOFF = re.compile(r"(?<![\w.])Cutoff\s*\(")
_DOTTED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(\.\w+)+")


@dataclass(frozen=True)
class Cutoff:
    """The settings of ``Cutoff(x, at, bandwidth, correct_bias)``."""

    at: float = 0.0
    bandwidth: float | None = None
    correct_bias: bool = True


@dataclass(frozen=True)
class Parts:
    """The pieces of a formula. A part written as 0 is None or empty.

    In ``Surv(time, event)``, the outcome is the time. In ``Dose(x, step)``, the treatment is x.
    So it is in ``Arms(x, reference)``, for which `arms` holds the reference, or nothing if it was
    left out. With a `cutoff`, the instrument is its running variable.
    """

    outcome: Expression
    covariates: str
    treatment: Expression | None
    instrument: tuple[Term, ...]
    instrument_text: str
    event: Expression | None
    step: float | None
    arms: tuple[Any, ...] | None = None
    cutoff: Cutoff | None = None


def split_formula(formula: str, table: Table) -> Parts:
    def binary(name: str) -> bool:
        return name.startswith("I(") or (
            name in columns and table.column(name).values.nunique() == 2
        )

    columns = table.names
    check_text(formula, f"The formula must be text of the form '{FORM}'")
    sides = split_at(formula, "~")
    parts = split_at(sides[-1], "|")
    if len(sides) != 2 or len(parts) != 3 or _INNER_FORMULA.search(masked(formula)):
        advice = suggestion(formula, split_at, binary)
        raise FormulaError(f"The formula needs the form '{FORM}', but is {formula!r}. {advice}")
    for role, text in zip(("outcome", "covariates", "treatment", "instrument"), [sides[0], *parts]):
        if not text:
            raise FormulaError(
                f"The {role} part of {formula!r} is empty. The form is '{FORM}', with 1 for no "
                "covariates and 0 for a treatment or instrument that was not recorded."
            )
    treatment = None if parts[1] == "0" else _single(parts[1], "treatment", columns)
    instrument = () if parts[2] == "0" else _instruments(parts[2], table)
    if treatment is None and not instrument:
        raise FormulaError(f"{formula!r} has no treatment and no instrument. Name at least one.")
    outcome, event = _single(sides[0], "outcome", columns), None
    if not outcome.is_column and (inside := re.fullmatch(r"Surv\s*\((.*)\)", outcome.text, re.S)):
        outcome, event = _survival(inside[1], columns)
    step = arms = None
    called = treatment.text if treatment and not treatment.is_column else ""
    if inside := re.fullmatch(r"Dose\s*\((.*)\)", called, re.S):
        treatment, step = _dose(inside[1], columns)
    elif inside := re.fullmatch(r"Arms\s*\((.*)\)", called, re.S):
        treatment, arms = _arms(inside[1], columns)
    cutoff = None
    if calls := len(_CUTOFF.findall(masked(formula))):
        running, cutoff = _cutoff(parts[2] if calls == len(instrument) == 1 else "", columns)
        instrument = ((running,),)
    return Parts(outcome, parts[0], treatment, instrument, parts[2], event, step, arms, cutoff)


def _instruments(text: str, table: Table) -> tuple[Term, ...]:
    """Terms may be joined with +, * and :. Any other sign is more likely meant as arithmetic."""
    algebra, variables = _with_placeholders(text, table.names, [])
    if len(variables) > 1 and re.fullmatch(r"(v\d+|[\s+*:()])+", algebra):
        return expand_terms(text, table, [])
    return ((_single(text, "instrument", table.names),),)


def _survival(arguments: str, columns: Collection[str]) -> tuple[Expression, Expression]:
    given = [re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.*)", a, re.S) for a in split_at(arguments, ",")]
    named = {match[1]: match[2] for match in given if match and match[1]}
    free = [role for role in ("time", "event") if role not in named]
    named |= dict(zip(free, (match[2] for match in given if match and not match[1])))
    if len(given) != 2 or set(named) != {"time", "event"} or not all(named.values()):
        raise FormulaError(
            f"Surv({arguments}) must be Surv(time, event), with event 1 if it happened and 0 if "
            "censored. Only right censoring from a common start is supported."
        )
    return _argument(named["time"], columns), _argument(named["event"], columns)


def _dose(arguments: str, columns: Collection[str]) -> tuple[Expression, float]:
    dose, *rest = split_at(arguments, ",")
    try:
        (step,) = [float(re.sub(r"^step\s*=", "", each)) for each in rest] or [1.0]
    except ValueError:
        step = math.nan
    if not dose or not 0 < step < math.inf:
        raise FormulaError(
            f"Dose({arguments}) must be Dose(x), or Dose(x, step=0.5) with a plain number above 0. "
            "For a step less, write Dose(-x)."
        )
    return _argument(dose, columns), step


def _arms(arguments: str, columns: Collection[str]) -> tuple[Expression, tuple[Any, ...]]:
    treatment, *rest = split_at(arguments, ",")
    labels: list[Any] = [None]
    with suppress(ValueError, SyntaxError, TypeError):
        labels = [ast.literal_eval(re.sub(r"^reference\s*=\s*", "", each)) for each in rest]
    if (
        not treatment
        or len(labels) > 1
        or not all(isinstance(k, str | int | float) for k in labels)
    ):
        raise FormulaError(
            f"Arms({arguments}) must be Arms(x), or Arms(x, reference='none') with a number or a "
            "label in quotes."
        )
    return _argument(treatment, columns), tuple(labels)


def _cutoff(text: str, columns: Collection[str]) -> tuple[Expression, Cutoff]:
    inside = re.fullmatch(r"Cutoff\s*\((.*)\)", text, re.S)
    if not inside or 0 in _depths(text)[text.index("(") : -1]:
        raise FormulaError(
            "Cutoff() must be the whole of the formula's third part, as in 'y ~ age | treated | "
            "Cutoff(score, at=50)'. It cannot be joined with another instrument."
        )
    running, *rest = split_at(inside[1], ",")
    with suppress(ValueError, SyntaxError, TypeError, OverflowError):
        call = ast.parse(f"Cutoff({', '.join(rest)})", mode="eval").body
        assert isinstance(call, ast.Call)
        named = {str(each.arg): _literal(each.value) for each in call.keywords}
        given = Cutoff(*map(_literal, call.args), **named)
        numbers = [given.at, 1 if given.bandwidth is None else given.bandwidth]
        plain = all(type(k) in (int, float) and math.isfinite(k) for k in numbers)
        once = len(named) == len(call.keywords)
        if running and plain and once and numbers[1] > 0 and type(given.correct_bias) is bool:
            bandwidth = given.bandwidth and float(given.bandwidth)
            return _argument(running, columns), Cutoff(
                float(given.at), bandwidth, given.correct_bias
            )
    raise FormulaError(
        f"{text} must be Cutoff(x), or Cutoff(x, at=50, bandwidth=5, correct_bias=False) with any "
        "of those settings. at= is a number written out, not a variable, and bandwidth= one "
        "above 0."
    )


def _literal(node: ast.expr) -> Any:
    """Read a constant, as Python or R writes it."""
    in_r = {"TRUE": True, "FALSE": False, "NULL": None}
    return (
        in_r[node.id] if isinstance(node, ast.Name) and node.id in in_r else ast.literal_eval(node)
    )


def _argument(text: str, columns: Collection[str]) -> Expression:
    name = text.strip("`")
    return Expression(name, True) if name in columns else expression(text, columns)


def one_sided(formula: str, what: str) -> str:
    """Strip the tilde from a formula such as ``"~ age + educ"``."""
    expected = f"{what} must be a one-sided formula such as '~ age + educ'"
    check_text(formula, expected)
    sides = split_at(formula, "~")
    if len(sides) > 2 or (len(sides) == 2 and sides[0]) or not all(split_at(sides[-1], "|")[:1]):
        raise FormulaError(f"{expected}, not {formula!r}.")
    return sides[-1]


def expression(text: str, columns: Collection[str]) -> Expression:
    """Read code, allowing R's unquoted dotted names for the columns that have them."""
    check_text(text, "An expression must be text")
    pieces = QUOTED.split(" ".join(text.strip().splitlines()))
    pieces[::2] = [
        _DOTTED_NAME.sub(lambda name: f"`{name[0]}`" if name[0] in columns else name[0], piece)
        for piece in pieces[::2]
    ]
    return Expression("".join(pieces))


def expand_terms(text: str, table: Table, free: Sequence[str]) -> tuple[Term, ...]:
    """Expand ``a*b + log(c)`` into terms, less the intercept. A dot stands for `free`."""
    algebra, variables = _with_placeholders(text, table.names, free)
    try:
        terms = expand(algebra, f"{text[:60]!r}")
    except FormulaError:
        raise
    except NumberAsTerm:
        raise FormulaError(
            f"{text!r} uses a number as a term. Wrap arithmetic in I(...)."
        ) from None
    except (ValueError, IndexError, RecursionError) as error:
        raise FormulaError(
            f"Cannot read the terms {text!r}. Join variables with +, : or *, wrap arithmetic in "
            "I(...), and put names with spaces in backticks."
        ) from error
    if () not in terms:
        raise FormulaError(
            f"{text!r} removes the intercept, which every model here needs. Drop the 0 or -1, and "
            "write 1 for no covariates."
        )
    if len(terms) > MAX_COLUMNS + 1:
        raise too_wide(f"{text[:60]!r}", len(terms) - 1)
    kept = {name for term in terms for name in term}
    for variable in (variable for name, variable in variables.items() if name not in kept):
        names = variable.names()[0]  # A misspelt name after a minus would leave its column in.
        if names and not any(name in table.names for name in names):
            raise table.unknown(names[0])
    return tuple(tuple(variables[name] for name in term) for term in terms if term)


def check_text(formula: Any, expected: str) -> None:
    if not isinstance(formula, str):
        raise FormulaError(f"{expected}, not a {type(formula).__name__}.")
    if len(formula) > MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, over the limit of {MAX_CHARACTERS:,}. "
            "Select the columns in the frame, and write . for all of them."
        )


def masked(text: str) -> str:
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _depths(text: str) -> list[int]:
    """Give the bracket depth after each character."""
    depths, depth, unquoted = [], 0, masked(text)
    for char in unquoted:
        depth += (char in "([{") - (char in ")]}")
        depths.append(depth)
    if depth or min(depths, default=0) < 0 or any(quote in unquoted for quote in "`'\""):
        raise FormulaError(f"A bracket or quote in {text!r} is not closed. Add its partner.")
    return depths


def split_at(text: str, mark: str) -> list[str]:
    cuts = [at for at, pair in enumerate(zip(masked(text), _depths(text))) if pair == (mark, 0)]
    return [text[start + 1 : end].strip() for start, end in zip([-1, *cuts], [*cuts, len(text)])]


def _single(text: str, role: str, columns: Collection[str]) -> Expression:
    algebra, variables = _with_placeholders(text, columns, [])
    if not variables:
        raise FormulaError(f"The {role} must be one variable, not {text!r}. Name its column.")
    if algebra.strip("() ") not in variables:
        found = listing(variable.text for variable in variables.values())
        raise FormulaError(
            f"The {role} must be one variable, but {text!r} has {found} with other terms or "
            f"operators. {_one_variable(text, role, algebra)}"
        )
    return variables[algebra.strip("() ")]


def _one_variable(text: str, role: str, algebra: str) -> str:
    """Advise on a role that was written as several terms."""
    named = "Name one column, in backticks if it has spaces"
    computed = f"{named}, or compute one with I({text})."
    several = len(set(re.findall(r"v\d+", algebra))) > 1
    if role == "treatment" and several and re.search(r":|(?<!\*)\*(?!\*)", algebra):
        return (
            f"{EFFECT_VARIES} Name the treatment alone, and put what it was crossed with among "
            "the covariates."
        )
    if role == "treatment" and several and "+" in algebra:
        return f"{ONE_TREATMENT} Their sum, I({text}), assumes that all have the same effect."
    if role == "outcome" and several and "+" in algebra:
        return f"Analyse each outcome in a call of its own. For their sum, write I({text})."
    return f"{named}." if ":" in algebra else computed


def _with_placeholders(
    text: str, columns: Collection[str], free: Sequence[str]
) -> tuple[str, dict[str, Expression]]:
    """Swap each variable for a plain name, leaving only the algebra of terms to formulaic."""
    names: dict[object, str] = {}
    variables: dict[str, Expression] = {}

    def placeholder(variable: Expression) -> str:
        pieces = QUOTED.split(variable.text)
        pieces[::2] = ["".join(piece.split()) for piece in pieces[::2]]
        key = variable if variable.is_column else "".join(pieces)
        name = names.setdefault(key, f"v{len(names)}")
        variables.setdefault(name, variable)
        return f" {name} "

    depths, algebra, position = _depths(text), "", 0
    while atom := _ATOM.search(text, position):
        algebra, word, position = algebra + text[position : atom.start()], atom[0], atom.end()
        if word[-1] in "({":
            position = depths.index(depths[position - 1] - 1, position) + 1
            code = text[atom.start() : position]
            code = f"I({code[1:-1]})" if word == "{" else re.sub(r"^as\.(?=factor\b)", "", code)
            algebra += placeholder(expression(code, columns))
        elif word[0] in "'\"":
            algebra += "?"
        elif word == ".":
            if len(free) > MAX_COLUMNS:
                raise too_wide("The dot", len(free))
            everything = "+".join(placeholder(Expression(name, True)) for name in free)
            algebra += f"({everything or 1})"
        elif re.fullmatch(r"[0-9.]+|%in%", word):
            algebra += word
        elif word not in columns and word.partition(".")[0] in columns:  # Such as t.dt.year.
            algebra += placeholder(expression(word, columns))
        else:
            algebra += placeholder(Expression(word.strip("`"), True))
    algebra += text[position:]
    if re.search(r"[^\sv\d.+\-*/:^()]", algebra.replace("%in%", "")) or not algebra.strip():
        algebra = "?" if variables else algebra
    return algebra, variables
