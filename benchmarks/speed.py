"""Time ivotr beside its peers, in one run on the same data. Writes into docs/performance.md.

Each measurement has a process of its own, so that its peak memory is its own. Imports, loading
the data and a warm-up on a few rows are left out of the time, and are part of the memory.
"""

import argparse
import compileall
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import cases
import dask_speed

from ivotr.simulation.pages import markdown_table, replace_block

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
MILLION = 1_000_000
EXAMPLE = """import ivotr
print(ivotr.fit("y ~ age+educ | kids3 | samesex", ivotr.datasets.angrist_evans()).summary())"""


def measure(case, repeats=3, settings=None, **data):
    command = [sys.executable, cases.__file__, case, json.dumps(data), str(repeats)]
    output = subprocess.check_output(command, text=True, env=os.environ | (settings or {}))
    return json.loads(output.splitlines()[-1])


def ratio(first, second, key="seconds"):
    return f"{first[key] / second[key]:.2f}"


def small_studies(args):
    """`args.studies` is a JSON file that gives each study's CSV file and the arguments of `fit`."""
    if args.studies is None:
        return None
    studies = json.loads(args.studies.read_text()).items()
    rows = [[name, f"{measure('linear', **study)['seconds']:.2f}"] for name, study in studies]
    return markdown_table(["study", "seconds"], rows)


def beyond_memory(_):
    counted = measure("counted", rows=10_000, people=10**9)
    rows = [
        [
            "a billion people, counted in 10,000 rows",
            f"{counted['seconds']:.1f}",
            "",
            f"{counted['peak']:,.0f}",
        ]
    ]
    with tempfile.TemporaryDirectory() as folder:
        few, many, trimmed = (
            dask_speed.measure(Path(folder), millions * MILLION, trimming)
            for millions, trimming in ((5, False), (50, False), (5, True))
        )
    runs = {"5 million rows": few, "50 million rows": many, "5 million rows, trimming": trimmed}
    for name, run in runs.items():
        rows.append([name, f"{run['seconds']:.1f}", ratio(run, few), f"{run['peak']:,.0f}"])
    return markdown_table(["data", "seconds", "over 5 million", "peak MB of any process"], rows)


def whole_analysis(args):
    census = args.census
    sets = {"simulated, 300,000 rows, 10 covariates": {"rows": 300_000}}
    if census:
        two, five = ["age", "educ"], ["age", "agefst", "educ", "hisp", "dad_income"]
        sets = {
            f"census, {len(c)} covariates": {"file": str(census), "columns": c} for c in (two, five)
        } | sets
    rows = []
    for name, data in sets.items():
        peer = measure("doubleml", 2, **data)
        runs = {
            "DoubleML IIVM": peer,
            "EconML DRIV and policy tree": measure("econml", 1, **data),
            "`fit`": measure("linear", **data),
            "`evaluate`": measure("evaluate", **data),
        }
        for label, run in runs.items():
            times = [f"{run['seconds']:.2f}", ratio(run, peer)]
            rows.append([name, label, *times, f"{run['peak']:,.0f}", run["result"]])
    header = ["data", "call", "seconds", "over DoubleML", "peak MB", "estimate (SE)"]
    return markdown_table(header, rows)


def tall_data(_):
    size = {"rows": 3 * MILLION}
    runs = {"DoubleML IIVM": (peer := measure("doubleml", 1, **size))}
    for name, case in (("evaluate", "evaluate"), ("fit", "linear")):
        runs[f"`{name}`"] = measure(case, 2, **size)
        runs[f"`{name}`, `n_jobs=2`"] = measure(case, 2, options={"n_jobs": 2}, **size)
    rows = [
        [name, f"{run['seconds']:.1f}", ratio(run, peer), f"{run['rise']:,.0f}", run["result"]]
        for name, run in runs.items()
    ]
    return markdown_table(["call", "seconds", "over DoubleML", "rise, MB", "estimate (SE)"], rows)


def harder_calls(_):
    wide, tall = {"rows": 30_000, "covariates": 3}, {"rows": MILLION, "covariates": 3}
    pairs = {
        ("forests, on 3,000 rows", "DoubleML with the same forests"): [
            measure(case, 2, rows=3000, covariates=5) for case in ("forests", "doubleml_forests")
        ],
        ("a factor of 200 levels, on 30,000 rows", "20 levels"): [
            measure("linear", 2, levels=levels, **wide) for levels in (200, 20)
        ],
        ("10,000 strata, on a million rows", "none"): [
            measure("strata", 2, levels=10_000, **tall),
            plain := measure("linear", 2, **tall),
        ],
        ("10,000 clusters, on a million rows", "none"): [
            measure("clusters", 2, levels=10_000, **tall),
            plain,
        ],
    }
    rows = [
        [*names, *(f"{run['seconds']:.1f}" for run in runs), ratio(*runs)]
        for names, runs in pairs.items()
    ]
    return markdown_table(["`fit` with", "against", "seconds", "the other's", "ratio"], rows)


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
    for case, sizes, data in (
        ("linear", (100_000, MILLION, 10 * MILLION), {}),
        ("censored", (100_000, MILLION), {"field": "censored"}),
        ("judges", (100_000, MILLION), {"field": "judges"}),
    ):
        runs = [measure(case, 1 if size > MILLION else 2, rows=size, **data) for size in sizes]
        for size, few, many in zip(sizes[1:], runs, runs[1:]):
            figures = [f"{many['seconds']:.1f}", ratio(many, few), f"{many['peak']:,.0f}"]
            rows.append([case.replace("linear", "plain"), f"{size:,}", *figures])
    return markdown_table(["study", "rows", "seconds", "over a tenth of the rows", "peak MB"], rows)


def cold_start(_):
    def once(code):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
        return time.perf_counter() - start

    # pip compiles what it installs, as it did pandas, but not a checkout.
    compileall.compile_dir(PAGE.parents[1] / "ivotr", quiet=1)
    codes = (EXAMPLE, "import ivotr", "import pandas, formulaic")
    whole, ours, base = map(min, zip(*(map(once, codes) for _ in range(5))))
    return (
        f"Against `import pandas, formulaic`, importing ivotr takes {ours / base:.2f} times as "
        f"long, and the README's first example, from a cold start, {whole / base:.2f} times."
    )


def machine(_):
    packages = ("numpy", "pandas", "scikit-learn", "statsmodels", "DoubleML", "econml")
    listed = ", ".join(f"{name} {version(name)}" for name in packages)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"Measured on {cores} with Python {platform.python_version()}, {listed}."


def main():
    sections = {
        f.__name__: f
        for f in (
            small_studies,
            whole_analysis,
            tall_data,
            harder_calls,
            rule_solvers,
            scaling,
            cold_start,
            beyond_memory,  # Dask changes this process's environment, so it comes late.
            machine,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(sections)}")
    parser.add_argument("--census", type=Path, help="the census mothers' CSV file")
    parser.add_argument("--studies", type=Path, help="a JSON file that lists small studies")
    args = parser.parse_args()
    for name in args.names or sections:
        if (text := sections[name](args)) is None:
            continue
        print(text, end="\n\n", flush=True)
        PAGE.write_text(replace_block(PAGE.read_text("utf-8"), name, text), "utf-8")


if __name__ == "__main__":
    main()
