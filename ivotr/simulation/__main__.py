"""Rebuild the paper's simulation tables, or run its census protocol."""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

from ivotr import datasets
from ivotr.simulation import pages, paper
from ivotr.simulation.runner import run_study


def _tables(args: argparse.Namespace) -> str:
    run = partial(run_study, n_jobs=args.jobs)
    main, others = paper.settings(paper.MAIN_DESIGN), paper.settings(*paper.OTHER_DESIGNS)
    path = args.folder / "paper-hinge.jsonl"
    hinge = [
        run(paper.hinge_replication, main, args.replications, path=path),
        run(paper.hinge_replication, others, args.other_replications, path=path),
    ]
    defaults = run(
        paper.default_replication,
        main,
        args.replications,
        path=args.folder / "paper-defaults.jsonl",
    )
    return pages.tables_page(
        paper.beside_the_paper(pd.concat(hinge)), paper.beside_the_paper(defaults)
    )


def _census(args: argparse.Namespace) -> str:
    if args.file is None:
        mothers, covariates = datasets.angrist_evans(), "age + agefstm + educ + black + nonmomi"
    else:
        mothers, covariates = pd.read_csv(args.file), "."
    replicate = partial(paper.census_replication, mothers, f"y ~ {covariates} | kids3 | samesex")
    path = args.folder / f"census-{len(mothers)}-rows.jsonl"
    sizes = [{"train_rows": 500, "test_rows": 5_000}]
    return pages.census_page(
        run_study(replicate, sizes, args.replications, path=path, n_jobs=args.jobs)
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m ivotr.simulation", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    tables = commands.add_parser("tables", help="all the paper's simulation tables")
    tables.add_argument("--replications", type=int, default=200, help="for the main table")
    tables.add_argument("--other-replications", type=int, default=50, help="for the other tables")
    census = commands.add_parser("census", help="train on 500 mothers and test on 5,000")
    census.add_argument("--replications", type=int, default=100)
    census.add_argument(
        "--file",
        type=Path,
        help="a CSV of y, kids3, samesex and covariates; default: the shipped mothers",
    )
    for command in (tables, census):
        command.add_argument("--jobs", type=int, default=1)
        command.add_argument(
            "--folder",
            type=Path,
            default=Path("study-results"),
            help="keeps finished work, to resume from",
        )
        command.add_argument(
            "--page", type=Path, help="a docs page to update, in place of printing"
        )
    args = parser.parse_args(argv)
    text = _tables(args) if args.command == "tables" else _census(args)
    if args.page is None:
        print(text)
    else:
        page = pages.replace_block(args.page.read_text("utf-8"), args.command, text)
        args.page.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
