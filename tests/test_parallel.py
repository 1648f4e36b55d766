"""Jobs, Dask, progress, imports and the study runner."""

import os
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pytest import approx
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_info

import ivotr
from ivotr.simulation import paper_scenario, run_study
from ivotr.simulation.__main__ import main

SETTINGS = [{"scale": 1}, {"scale": 5}]


def make_draw(marker=None):
    """Build a replication that kills its worker the first time that it sees `marker` missing."""

    def draw(rng, scale):
        if marker and scale == 5 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return {"x": scale * rng.normal(), "threads": blas}

    return draw


@pytest.fixture(scope="module")
def dask_client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        yield client


def test_results_are_identical_with_one_job_two_jobs_and_dask(people, dask_client):
    def run(n_jobs):
        forest = {"instrument": RandomForestRegressor(5, min_samples_leaf=50)}
        options = [{"nuisance": forest}, {"rule": "gaussian"}, {"rule": "tree", "cluster": "home"}]
        return pd.concat(
            ivotr.fit("y ~ x1 + region | a | z", people, n_jobs=n_jobs, **o).tidy() for o in options
        )

    expected = run(1)
    pd.testing.assert_frame_equal(run(2), expected, check_exact=True)
    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(run(-1), expected, check_exact=True)
    assert dask_client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


def test_a_study_survives_the_loss_of_a_worker(tmp_path, dask_client):
    expected = run_study(make_draw(), SETTINGS, 6)
    assert set(expected["threads"]) == {1}
    with pytest.warns(ivotr.IvotrWarning, match="worker died"):
        assert run_study(make_draw(str(tmp_path / "loky")), SETTINGS, 6, n_jobs=2).equals(expected)
    with joblib.parallel_config(backend="dask"):
        assert run_study(make_draw(str(tmp_path / "dask")), SETTINGS, 6, n_jobs=-1).equals(expected)
    assert (tmp_path / "dask").exists()


def test_a_study_resumes_after_a_torn_write(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def draw(rng, scale):
        calls.append(scale)
        return {"x": scale * rng.normal()}

    run_study(draw, SETTINGS, 3, path=path)
    path.write_bytes(path.read_bytes()[:-7])
    resumed = run_study(draw, SETTINGS, 4, path=path)
    assert len(calls) == 6 + 1 + 2
    assert resumed.equals(run_study(draw, SETTINGS, 4))
    before = path.read_bytes()
    with pytest.raises(ivotr.DataError, match="another study"):
        run_study(draw, SETTINGS, 4, path=path, seed=1)
    assert path.read_bytes() == before


def test_a_version_one_study_file_still_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_bytes((Path(__file__).parent / "fixtures" / "v1-study.jsonl").read_bytes())
    assert run_study(make_draw(), [{"scale": 1}], 2, path=path)["x"].tolist() == [0.25, -1.5]


def test_progress_is_quiet_in_logs_and_shown_in_a_terminal(people, capsys, monkeypatch):
    monkeypatch.setattr("ivotr.core.parallel.QUIET_SECONDS", 0)
    ivotr.fit("y ~ x1 | a | z", people)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    ivotr.fit("y ~ x1 | a | z", people)
    assert "Cross-fitting the rule" in capsys.readouterr().err
    ivotr.fit("y ~ x1 | a | z", people, progress=False)
    assert capsys.readouterr().err == ""


def test_the_main_job_imports_no_heavy_library():
    script = (
        "import ivotr, sys; ivotr.fit('y ~ age | kids3 | samesex', ivotr.datasets.angrist_evans())"
        ".summary(); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"sklearn", "joblib", "matplotlib", "tqdm"} & set(loaded)


@pytest.mark.parametrize(("scenario", "optimum"), [(1, 0.998), (2, 0.995), (3, 3.636), (4, 3.630)])
def test_scenarios_have_the_papers_optimal_values(scenario, optimum):
    data = paper_scenario(scenario, 400_000)
    assert data[["mean_untreated", "mean_treated"]].max(axis=1).mean() == approx(optimum, rel=0.01)


@pytest.mark.parametrize(("strength", "first_stage"), [(2, 0.56), (2.5, 0.67), (3, 0.75)])
def test_scenarios_have_the_stated_first_stages(strength, first_stage):
    arms = paper_scenario(1, 400_000, strength).groupby("z")["a"].mean()
    assert arms[1] - arms[0] == approx(first_stage, abs=0.01)


def test_the_census_command_reports_the_instruments_strength(tmp_path, capsys):
    main(["census", "--replications", "2", "--folder", str(tmp_path)])
    assert "median first-stage F" in capsys.readouterr().out


def test_the_tables_command_sets_every_cell_beside_the_papers(tmp_path, capsys):
    main(["tables", "--replications", "1", "--other-replications", "1", "--folder", str(tmp_path)])
    lines = capsys.readouterr().out.splitlines()
    cells = [line for line in lines if line[:4] in ("| 1 ", "| 2 ", "| 3 ", "| 4 ")]
    assert len(cells) == 160
    assert "| 0.960 (0.029) |" in cells[0]
