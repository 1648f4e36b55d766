"""Time ivotr beside its peers, in one run on the same data. Writes into docs/performance.md.

Each measurement has a process of its own, so that its peak memory is its own. Imports, loading
the data and a warm-up on a few rows are left out of the time, and are part of the memory.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import cases

from ivotr.simulation.pages import markdown_table, replace_block

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
MILLION = 1_000_000
KEEP_MEMORY = {"GLIBC_TUNABLES": "glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=100000000000"}


def measure(case, repeats=3, settings=None, **data):
    command = [sys.executable, cases.__file__, case, json.dumps(data), str(repeats)]
    output = subprocess.check_output(command, text=True, env=os.environ | (settings or {}))
    return json.loads(output.splitlines()[-1])


def ratio(first, second, key="seconds"):
    return f"{first[key] / second[key]:.2f}"


def whole_analysis(census):
    sets = {"simulated, 1,000,000 rows, 10 covariates": {"rows": MILLION}}
    if census:
        two, five = ["age", "educ"], ["age", "agefst", "educ", "hisp", "dad_income"]
        sets = {
            f"census, {len(c)} covariates": {"file": str(census), "columns": c} for c in (two, five)
        } | sets
    rows = []
    for name, data in sets.items():
        peer = measure("doubleml", **data)
        runs = {
            "DoubleML IIVM": peer,
            "EconML DRIV and policy tree": measure("econml", 1, **data),
            "`evaluate` and summary": measure("evaluate", **data),
            "`fit` and summary": measure("linear", **data),
        }
        rows += [
            [
                name,
                label,
                f"{run['seconds']:.2f}",
                ratio(run, peer),
                f"{run['peak']:,.0f}",
                ratio(run, peer, "peak"),
                run["result"],
            ]
            for label, run in runs.items()
        ]
    header = [
        "data",
        "call",
        "seconds",
        "over DoubleML",
        "peak MB",
        "over DoubleML",
        "estimate (SE)",
    ]
    return markdown_table(header, rows)


def rule_solvers(_):
    rows = []
    for ours, peer, size in (
        ("kernel_logistic", "svc", {"rows": 20_000, "covariates": 5}),
        ("kernel_hinge", "svc", {"rows": 20_000, "covariates": 5}),
        ("tree_search", "policy_tree", {"rows": MILLION}),
        ("glm", "statsmodels", {"rows": MILLION}),
    ):
        first, second = measure(ours, **size), measure(peer, 1, **size)
        names = (cases.CASES[name].__doc__ for name in (ours, peer))
        times = [f"{run['seconds']:.2f}" for run in (first, second)]
        speed = f"{second['seconds'] / first['seconds']:.1f}"
        rows.append([*names, f"{size['rows']:,}", *times, speed, first["result"], second["result"]])
    header = [
        "ivotr",
        "peer",
        "rows",
        "our seconds",
        "peer's",
        "times faster",
        "our result",
        "peer's",
    ]
    return markdown_table(header, rows)


def scaling(_):
    rows = []
    for case, small, settings in (
        ("linear", 100_000, None),
        ("gaussian", 100_000, None),
        ("tree", 100_000, None),
        ("linear", MILLION, None),
        ("linear", MILLION, KEEP_MEMORY),
    ):
        few, many = (measure(case, 2, settings, rows=size) for size in (small, 10 * small))
        figures = [
            f"{many['seconds']:.1f}",
            ratio(many, few),
            f"{many['peak']:,.0f}",
            ratio(many, few, "peak"),
        ]
        rows.append([case + ", keeping freed memory" * bool(settings), f"{10 * small:,}", *figures])
    header = [
        "rule",
        "rows",
        "seconds",
        "over a tenth of the rows",
        "peak MB",
        "over a tenth of the rows",
    ]
    return markdown_table(header, rows)


def import_time(_):
    def once(modules):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
        return time.perf_counter() - start

    ours, base = map(min, zip(*((once("ivotr"), once("pandas, formulaic")) for _ in range(10))))
    return f"`import ivotr` takes {ours / base:.2f} times as long as `import pandas, formulaic`."


def machine(_):
    packages = ("numpy", "pandas", "scikit-learn", "statsmodels", "DoubleML", "econml")
    listed = ", ".join(f"{name} {version(name)}" for name in packages)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"Measured on {cores} with Python {platform.python_version()}, {listed}."


def main():
    sections = {
        f.__name__: f for f in (whole_analysis, rule_solvers, scaling, import_time, machine)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(sections)}")
    parser.add_argument("--census", type=Path, help="the census mothers' CSV file")
    args = parser.parse_args()
    for name in args.names or sections:
        text = sections[name](args.census)
        print(text, end="\n\n", flush=True)
        PAGE.write_text(replace_block(PAGE.read_text("utf-8"), name, text), "utf-8")


if __name__ == "__main__":
    main()
