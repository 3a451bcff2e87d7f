"""What passes the budget: scores on disk, lazy maps, and fewer tasks at once."""

import gc
import pickle
import threading
import tracemalloc
from contextlib import closing

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import hsparafac
from benchmarks.common import Run
from benchmarks.cubes import COUNTS_JOB, Counts
from hsparafac import HsparafacError, diagnostics
from hsparafac.model import held_factors
from hsparafac.streaming import resources
from hsparafac.streaming.lazy_rows import LazyRows
from hsparafac.streaming.passes.projection import Projection

from ..helpers import doubtful, run, small_budget

TIGHT = "8MB"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """160,000 pixels, whose maps take 2.6 MB."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hsparafac.io.convert.BLOCK_BYTES", 300_000)
        counts = Counts({"time": 4, "wavelength": 8, "y": 500, "x": 320}, 2, 100)
        return counts.case(Run(tmp_path_factory.mktemp("tall"), False)).path


@pytest.fixture(scope="module")
def roomy(path):
    return hsparafac.parafac(path, 2, **COUNTS_JOB)


@pytest.fixture(scope="module")
def small(path):
    return hsparafac.compress(path, 4, pretreatment=COUNTS_JOB["pretreatment"])


@pytest.fixture
def lazy(path):
    with small_budget(TIGHT):
        yield hsparafac.parafac(path, 2, **COUNTS_JOB)


@pytest.fixture
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, closing(Client(cluster)) as client:
        yield client


def is_lazy(model):
    return isinstance(held_factors(model)[-1], LazyRows)


def assert_close(found, expected, tolerance=1e-3):
    np.testing.assert_allclose(found, expected, atol=tolerance * float(np.max(expected)))


def test_maps_stay_lazy_until_factors_is_used(lazy, roomy):
    maps = lazy.loadings["pixel"]
    assert maps.chunks and maps.dims == ("y", "x", "component") and not is_lazy(roomy)
    assert lazy.rank == 2 and "160000" in repr(lazy) and diagnostics.degeneracy(lazy) > 0
    assert_close(maps[100:200, ::3], roomy.loadings["pixel"][100:200, ::3])
    assert is_lazy(lazy) and all(type(factor) is np.ndarray for factor in lazy.factors)
    assert not lazy.loadings["pixel"].chunks
    np.testing.assert_array_equal(lazy.loadings["pixel"], maps)


def test_lazy_maps_are_saved_whole_and_stay_lazy(lazy, tmp_path):
    lazy.save(tmp_path / "m.zarr")
    assert is_lazy(lazy)
    loaded = hsparafac.load(tmp_path / "m.zarr")
    xr.testing.assert_identical(loaded.to_dataset(), lazy.to_dataset().compute())
    opened = xr.open_zarr(tmp_path / "m.zarr", consolidated=False)
    np.testing.assert_array_equal(opened["loadings_pixel"], loaded.loadings["pixel"])
    max((tmp_path / "m.zarr/loadings_pixel/c").rglob("0/0")).unlink()
    with pytest.raises(HsparafacError, match="damaged"):
        hsparafac.load(tmp_path / "m.zarr")


def test_lazy_maps_are_saved_to_s3(lazy, s3):
    lazy.save(f"{s3.url}/m.zarr")
    np.testing.assert_array_equal(hsparafac.load(f"{s3.url}/m.zarr").factors[-1], lazy.factors[-1])


@pytest.mark.parametrize(
    "use",
    [
        lambda model, _: pickle.loads(pickle.dumps(model)).factors[-1],
        lambda model, _: model.to_tensorly().factors[-1],
        lambda model, path: hsparafac.transform(model, path),
        lambda model, path: hsparafac.refine(model, path, sweeps=1).factors[-1],
        lambda model, path: hsparafac.residuals(model, path)[0, 0] ** 2,
        lambda model, path: diagnostics.core_consistency(model, path),
        lambda model, path: diagnostics.residual_sums(model, path)["pixel"],
        lambda model, path: diagnostics.split_half(model, path),
        lambda model, _: diagnostics.leverage(model)["pixel"],
        lambda model, _: hsparafac.plot.overview(model).axes[0].images[0].get_array(),
    ],
)
def test_a_lazy_model_serves_like_any_other(use, lazy, roomy, path):
    assert_close(use(lazy, path), use(roomy, path), 1e-2)


def test_a_lazy_model_is_exported_and_reported(lazy, roomy, tmp_path):
    hsparafac.export(lazy, tmp_path / "m.nc")
    with xr.open_dataset(tmp_path / "m.nc") as exported:
        assert_close(exported["loadings_pixel"], roomy.loadings["pixel"])
    hsparafac.report(lazy, tmp_path / "m.html")
    assert "data:image/png" in (tmp_path / "m.html").read_text("utf-8")


@pytest.mark.parametrize(
    "options", [{}, {"core": 4}, {"sweeps": 2}, {"method": "asd", "constraints": None}]
)
def test_what_stays_in_memory_does_not_grow_with_the_pixels(options, path):
    held = {}
    for budget in (TIGHT, "1GB"):
        with small_budget(budget):
            tracemalloc.start()
            model = hsparafac.parafac(path, 2, **COUNTS_JOB | options)
            gc.collect()
            held[budget] = tracemalloc.get_traced_memory()[0], model
            tracemalloc.stop()
    assert held[TIGHT][0] < 1.5e6 and held["1GB"][0] > 160_000 * 3 * 8
    assert_close(held[TIGHT][1].factors[-1], held["1GB"][1].factors[-1])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"constraints": None}, 1e-6),
        ({"constraints": None, "method": "swatld"}, 1e-6),
        ({"constraints": None, "method": "dtld"}, 1e-6),
        ({"init": "swatld"}, 1e-2),
        ({}, 1e-2),
        ({"constraints": hsparafac.NonNegative(iterations=5)}, 1e-2),
        ({"constraints": hsparafac.NonNegative(iterations=500), "max_iter": 500}, 1e-2),
        ({"constraints": hsparafac.NonNegative(iterations=20), "max_iter": 20, "tol": 0}, 1e-2),
    ],
)
@doubtful
def test_a_long_basis_gives_what_iterating_on_every_row_does(
    options, tolerance, small, monkeypatch
):
    options = {"constraints": "nonnegative", **options}
    with small_budget(TIGHT):
        model = hsparafac.parafac(small, 2, **options)
    monkeypatch.setattr("hsparafac.engine.scores_fit._MOST_ITERATED", np.inf)
    expected = hsparafac.parafac(small, 2, **options)
    assert is_lazy(model) and model.loss == pytest.approx(expected.loss, rel=1e-3 * tolerance**0.5)
    for own, other in zip(model.factors, expected.factors, strict=True):
        assert_close(own, other, tolerance)
    assert (model.factors[-1].min() >= 0) == (expected.factors[-1].min() >= 0)


def test_a_lazy_basis_goes_into_a_checkpoint_and_comes_back(path, tmp_path):
    options = {**COUNTS_JOB, "core": 4, "checkpoint": tmp_path}
    with small_budget(TIGHT):
        first, again = (hsparafac.parafac(path, 2, **options) for _ in range(2))
    assert again.stats["reads"] == 0 and is_lazy(again)
    assert_close(again.factors[-1], first.factors[-1], 1e-5)


def test_a_lacking_folder_for_the_scores_is_named(path, tmp_path):
    absent = dask.config.set({"temporary-directory": str(tmp_path / "absent")})
    with small_budget(TIGHT), absent, pytest.raises(HsparafacError, match="temporary-directory"):
        hsparafac.parafac(path, 2, **COUNTS_JOB)


def test_no_more_tasks_run_at_once_than_the_budget_holds(path, monkeypatch):
    threads, call = set(), Projection.__call__
    monkeypatch.setattr(
        Projection, "__call__", lambda *given: threads.add(threading.get_ident()) or call(*given)
    )
    with dask.config.set(num_workers=8), small_budget("40MB"):
        hsparafac.parafac(path, 2, **COUNTS_JOB)
        assert len(threads) <= hsparafac.plan(path, 2, **COUNTS_JOB).threads <= 3
    with dask.config.set(num_workers=8), small_budget("4GB"):
        assert hsparafac.plan(path, 2, **COUNTS_JOB).threads == 8


def test_the_default_budget_follows_a_container(monkeypatch):
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 600_000_000)
    assert resources.memory_budget() == 300_000_000


def test_the_workers_are_asked_about_seldom_and_new_ones_are_noticed(client, monkeypatch):
    asked, info = [], client.scheduler_info
    monkeypatch.setattr(client, "scheduler_info", lambda **kw: asked.append(1) or info(**kw))
    monkeypatch.setattr(resources, "_FRESH", np.inf)
    assert [resources.worker_threads(), resources.local_threads(), len(asked)] == [2, 1, 1]
    client.retire_workers(list(client.nthreads())[:1])
    monkeypatch.setattr(resources, "_FRESH", -1)
    assert resources.worker_threads() == 1


def test_on_a_cluster_the_workers_hold_and_save_the_maps(
    client, path, roomy, tmp_path, monkeypatch
):
    assert resources.memory_budget() == 500_000_000
    with small_budget(TIGHT):
        model = hsparafac.parafac(path, 2, **COUNTS_JOB)
        with monkeypatch.context() as patch:
            patch.setattr("hsparafac.io.chunks.encode", None)  # only the workers have it now
            model.save(tmp_path / "m.zarr")
        assert_close(hsparafac.load(tmp_path / "m.zarr").factors[-1], roomy.factors[-1])
        client.restart_workers(list(client.nthreads())[:1])
        before = model.loadings["pixel"].values
    assert is_lazy(model)
    client.close()
    assert_close(model.factors[-1], before.reshape(-1, 2), 1e-5)
    assert_close(model.factors[-1], roomy.factors[-1])


def test_a_worker_that_dies_with_scores_changes_nothing(client, path, roomy, tmp_path):
    def die_once_at_the_maps(mark):
        import os

        from hsparafac.streaming.passes import row_basis

        def in_runs(*given, usual=row_basis.in_runs):
            try:
                os.mkdir(mark)
            except FileExistsError:
                return usual(*given)
            os._exit(1)

        row_basis.in_runs = in_runs

    client.run(die_once_at_the_maps, tmp_path / "died")
    options = "--rank", 2, "--scaling", "poisson", "--nonnegative", "--memory", TIGHT
    run("fit", path, *options, "--scheduler", client.scheduler.address, "-o", tmp_path / "m.zarr")
    assert (tmp_path / "died").exists()
    assert_close(hsparafac.load(tmp_path / "m.zarr").factors[-1], roomy.factors[-1])
