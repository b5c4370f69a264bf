import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest

from symgen import Model, ModelError

MODEL = Model(drift="mu", diffusion=1, lower="-B", upper="B", x0=0, t_max=100, parameters={"mu": 0, "B": 1})
DRIFTS = np.linspace(-2, 2, 41)
EXACT = 1 / (1 + np.exp(-2 * DRIFTS))
UPPER = methodcaller("probability", "upper")


def test_every_form_of_table(target):
    solver = MODEL.compile(target)
    for table in ({"mu": DRIFTS, "B": 1}, pd.DataFrame({"mu": DRIFTS}), ({"mu": mu} for mu in DRIFTS)):
        assert solver.solve_many(table, reduce=UPPER, workers=2) == pytest.approx(EXACT, abs=1e-8)


def test_a_failing_row_does_not_stop_the_rest(target):
    first, failed, last = MODEL.compile(target).solve_many({"B": [1, -1, 2]})
    assert isinstance(failed, ModelError) and "not below upper" in str(failed)
    # By symmetry.
    assert (UPPER(first), UPPER(last)) == pytest.approx((0.5, 0.5), abs=1e-8)


def test_solvers_and_solutions_can_be_pickled(target):
    solution = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(MODEL.compile(target))).solve()))
    assert solution.logpdf(80, "upper") == pytest.approx(np.log(np.pi / 4) - 10 * np.pi**2, abs=1e-5)


def test_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(map(UPPER, MODEL.compile().solve_many({"mu": DRIFTS}, executor=pool))) == pytest.approx(
            EXACT, abs=1e-8
        )


def test_a_dask_cluster_whose_workers_start_with_an_empty_cache(tmp_path, target):
    from distributed import Client, LocalCluster

    solver, options = (
        MODEL.compile(target),
        {"host": "127.0.0.1", "dashboard_address": None, "env": {"SYMGEN_CACHE_DIR": str(tmp_path)}},
    )
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        solutions = solver.solve_many({"mu": DRIFTS}, executor=client)
    assert list(map(UPPER, solutions)) == pytest.approx(EXACT, abs=1e-8)
    assert len(list(tmp_path.glob("symgen_*.py"))) == 1
