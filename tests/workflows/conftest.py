import warnings

import numpy as np
import pytest

import hsparafac
from benchmarks.trials import Trial

FAULTY = Trial(
    seed=3, shape=(8, 40, 44, 32), dyes=2, scene="cells", photons=8000, camera=(7, 5), level=212.5,
    drift=3, spikes=1e-4, despike=True, dead=(9, 14), hot=(25,),
)  # fmt: skip


@pytest.fixture(scope="session")
def faulty(tmp_path_factory):
    """The store of an EMCCD's cube with drift, spikes and bad channels, under an awkward name."""
    steps = {"y": (0.5, "µm"), "x": (0.25, "µm"), "wavelength": (3.0, "nm")}
    cube = FAULTY.cube()
    coords = {
        d: (d, 400 + s * np.arange(cube.sizes[d]), {"units": u}) for d, (s, u) in steps.items()
    }
    path = tmp_path_factory.mktemp("faulty") / "Tom's $cells; 1.zarr"
    hsparafac.convert(cube.assign_coords(coords), path)
    return path


@pytest.fixture(scope="session")
def analysis(faulty):
    with warnings.catch_warnings(action="ignore"):
        return hsparafac.analyse(faulty)
