import warnings
from dataclasses import replace

import pytest

import hsparafac
from benchmarks.trials import Trial


@pytest.fixture(scope="session")
def undecided():
    """An analysis of two dyes whose scan is made to allow a third."""
    with warnings.catch_warnings(action="ignore"):
        result = hsparafac.analyse(
            Trial(seed=3, shape=(8, 40, 44, 32), dyes=2, scene="cells", photons=8000).cube()
        )
    assert result.model.rank == 2
    doubt = "The data allow 2 to 3 components."
    return replace(result, scan=replace(result.scan, plausible=range(2, 4), doubt=doubt))
