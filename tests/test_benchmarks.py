"""The solvers' benchmarks reach inside the package, so a change there can break them unseen."""

import cases
import pytest


@pytest.mark.parametrize("case", ["kernel_logistic", "kernel_hinge", "tree_search", "glm"])
def test_a_solver_s_benchmark_runs_and_gives_a_figure(case):
    call, read = cases.CASES[case](cases.load(rows=400, covariates=5))
    assert abs(float(read(call()).split()[-1])) < 10
