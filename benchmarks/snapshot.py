"""Record the numbers, text, warnings and refusals of a wide spread of calls, or compare them.

Before a change that should alter no result, run ``snapshot.py record before.json``. After it, run
``snapshot.py compare before.json``, which fails if any number moved, and lists changes of wording.
"""

import argparse
import difflib
import inspect
import json
import re
import sys
import warnings
from collections import Counter
from collections.abc import Mapping
from numbers import Number
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from snapshot_calls import PLOTS, QUESTIONS, cases, people

import ivotr

matplotlib.use("Agg")
TOLERANCE = 1e-8
NAMES = {"ivotr": ivotr, "people": people()}  # That a question may use, beside `res`.


def parts(value):
    """Take a result apart into its numbers and its pieces of text."""
    if isinstance(value, Number | np.bool_):
        yield float(value)
    elif isinstance(value, ivotr.Estimate):
        yield from parts([value.estimate, value.se, *value.conf_int(), value.pvalue])
    elif isinstance(value, ivotr.Interval):
        yield from parts([value.lower, value.upper])
    elif isinstance(value, ivotr.ConfidenceSet):
        yield from parts(value.intervals)
    elif isinstance(value, ivotr.Stability):
        yield from parts([value.overall, value.by_row.head()])
    elif isinstance(value, pd.DataFrame):
        yield from parts([list(value.columns), value.to_numpy().tolist()])
        if isinstance(value, ivotr.ResultTable):
            yield from parts([value.pvalue, value.as_text()])
    elif isinstance(value, pd.Series | Mapping):
        yield from parts(list(value.items()))
    elif isinstance(value, list | tuple | np.ndarray):
        for each in value:
            yield from parts(each)
    elif isinstance(value, pyplot.Axes):
        drawn = [line.get_xydata().tolist() for line in value.lines]
        texts = [each.get_text() for each in value.figure.findobj(matplotlib.text.Text)]
        pyplot.close("all")
        yield from parts([drawn, texts])
    elif hasattr(value, "fitted"):  # A nuisance model.
        yield from parts([repr(value), value.notes, value.coef, value.fitted.head()])
    else:
        yield " ".join(str(value).split())


def attempt(call):
    """Give a call's value, or None if it is refused, and the record of it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            shown = value = call()
        except ivotr.IvotrError as error:
            shown, value = f"{type(error).__name__}: {error}", None
        found = list(parts(shown))
    found += [f"{each.category.__name__}: {each.message}" for each in caught]
    numbers = [each for each in found if isinstance(each, float)]
    return value, {"numbers": numbers, "text": [each for each in found if isinstance(each, str)]}


def applies(question, res):
    """Say whether the result's class has the member, and the member takes those arguments."""
    name = re.match(r"\w+", question)[0]
    if "res.rule" in question and not isinstance(res, ivotr.Fit):
        return False
    if name == "rule":
        return isinstance(res, ivotr.Fit)
    if name == "bounds":
        return hasattr(type(res), name) and "bounds under" in str(res.summary())
    if (member := getattr(type(res), name, None)) is None or not callable(member):
        return member is not None and not (name != question and isinstance(res, ivotr.Bounds))
    recorder = {name: lambda *given, **named: inspect.signature(member).bind(res, *given, **named)}
    try:
        eval(re.sub(r"\)\.\w+\(\)$", ")", question), NAMES | {"res": res} | recorder)
    except TypeError:
        return False
    return True


def check_coverage():
    # A report holds nothing but answers that are recorded on their own.
    asked = {re.match(r"\w+", question)[0] for question in QUESTIONS} | {"plot", "report"}
    kinds = ivotr.Fit, ivotr.Bounds, ivotr.Pooled
    if missed := {name for kind in kinds for name in dir(kind) if name[0] != "_"} - asked:
        sys.exit(f"snapshot_calls.QUESTIONS lacks {sorted(missed)}.")
    if set(ivotr.Fit._PLOTS) - set(PLOTS):
        sys.exit("snapshot_calls.PLOTS lacks a kind of plot.")


def snapshot(only):
    check_coverage()
    records, compared = {}, []
    for name, call, questions in (case for case in cases() if re.search(only, case[0])):
        res, records[name] = attempt(call)
        in_memory = isinstance(res, ivotr.Fit) and "Dask" not in repr(res)
        compared += [res] if in_memory and name[0].isdigit() else []
        for question in (each for each in questions if res is not None and applies(each, res)):
            scope = NAMES | {"res": res}
            records[(f"{name} | {question}")] = attempt(lambda: eval(f"res.{question}", scope))[1]  # noqa: B023
    if not only:
        records["side by side"] = attempt(lambda: ivotr.side_by_side(compared))[1]
    return records


def compare(before, after, whole):
    """Print what differs, and give the number of records whose numbers do."""
    moved = [name for name in after if name not in before]
    moved += [name for name in before if whole and name not in after]
    reworded = Counter()
    for name in (name for name in after if name in before):
        old, new = before[name], after[name]
        same = len(old["numbers"]) == len(new["numbers"]) and np.allclose(
            old["numbers"], new["numbers"], TOLERANCE, TOLERANCE, equal_nan=True
        )
        moved += [] if same else [name]
        first, second = (" ".join(each["text"]).split() for each in (old, new))
        changes = (
            () if first == second else difflib.SequenceMatcher(None, first, second).get_opcodes()
        )
        for kind, i, j, k, m in changes:
            if kind != "equal":
                reworded[" ".join(first[i:j])[:200], " ".join(second[k:m])[:200]] += 1
    for (old, new), times in reworded.most_common():
        print(f"{times:4} times: {old!r} -> {new!r}")
    for name in moved:
        print("MOVED", name)
    numbers = sum(len(each["numbers"]) for each in after.values())
    print(f"{len(after):,} records with {numbers:,} numbers: {len(moved)} moved.")
    return len(moved)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    args = parser.parse_args()
    records = snapshot(args.only)
    if args.action == "record":
        args.file.write_text(json.dumps(records), "utf-8")
    elif compare(json.loads(args.file.read_text("utf-8")), records, not args.only):
        sys.exit(1)


if __name__ == "__main__":
    main()
