import os
from pathlib import Path

import pytest
import scipy.io
import xarray as xr
from hypothesis import HealthCheck, settings

import hsparafac

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("HSPARAFAC_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the measured data is absent; set HSPARAFAC_SHARED to its folder")
    return folder


@pytest.fixture(scope="session")
def amino(shared):
    """The amino acid data and its molarities."""
    file = scipy.io.loadmat(shared / "data/nway/claus.mat")
    coords = {"emission": file["EmAx"].ravel(), "excitation": file["ExAx"].ravel()}
    return xr.DataArray(file["X"], coords, ("sample", "emission", "excitation")), file["y"]


@pytest.fixture(scope="session")
def simulation():
    return hsparafac.simulate((8, 21, 26, 64), photons=400)


@pytest.fixture(scope="session")
def cube(simulation):
    """A small simulated cube in memory, read-only."""
    loaded = simulation.cube.compute()
    loaded.values.flags.writeable = False
    return loaded


@pytest.fixture(scope="session")
def poisson():
    return hsparafac.Pretreatment(offset=100, scaling="poisson")


@pytest.fixture(scope="session")
def model(cube, poisson):
    return hsparafac.parafac(cube, 4, constraints="nonnegative", pretreatment=poisson)


@pytest.fixture(scope="session")
def store(cube, tmp_path_factory):
    """The small cube as a store that tests must not change."""
    path = tmp_path_factory.mktemp("stores") / "cells.zarr"
    hsparafac.convert(cube, path)
    return path
