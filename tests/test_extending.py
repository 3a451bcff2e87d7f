"""What docs/architecture.md says can be added by one entry in a table."""

import sys
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import hsparafac
from hsparafac import HsparafacError
from hsparafac.engine import checks
from hsparafac.engine.cost import opening_cost
from hsparafac.engine.routes import choose, in_memory
from hsparafac.io.formats.base import Opened
from hsparafac.io.known_formats import FORMATS, Format
from hsparafac.io.readers.strided import Strided
from hsparafac.kernels.constraints.parametric import Parameter, ParametricFactor
from hsparafac.kernels.detector import models
from hsparafac.kernels.detector.noise import Noise, Weights
from hsparafac.kernels.solvers import methods
from hsparafac.kernels.solvers.als import als

from .helpers import direct_loss, doubtful, run, trilinear, warns_with

ARRAY = trilinear((30, 6, 9), 2)[0]


@doubtful
def test_a_route(monkeypatch):
    def solve(job):
        solution = in_memory.solve(job)
        solution.stats["mine"] = True
        return solution

    route = SimpleNamespace(
        suits=lambda job: job.options.rank == 2,
        cost=lambda job: opening_cost(job.cube, whole=True).then("my own way", 1),
        solve=solve,
    )
    monkeypatch.setattr(choose, "ROUTES", [route, *choose.ROUTES])
    assert hsparafac.plan(ARRAY, 2).route == ["my own way"]
    assert hsparafac.parafac(ARRAY, 2).stats["mine"]
    assert hsparafac.pmf(ARRAY[:, 0], 2, starts=1).stats["mine"]
    assert "mine" not in hsparafac.parafac(ARRAY, 1).stats


@dataclass(frozen=True)
class Relative(Noise):
    """A standard deviation of 1 + value², which none of the package's models has."""

    weighted = has_known_level = True

    @classmethod
    def select(cls, known, noise):
        return cls()

    def weights_for(self, inputs):
        return Weights(np.power(1 + inputs.values**2, -2, out=inputs.out))

    def problem(self, values, weights):
        return super().problem(values, (1 + values**2) ** -2)


@pytest.mark.parametrize("sweeps", ["auto", 40])
def test_a_noise_model(sweeps, monkeypatch):
    sigma = 1 + ARRAY**2
    expected = hsparafac.parafac(ARRAY, 2, sigma=sigma)
    monkeypatch.setattr(models, "NOISE_MODELS", [Relative, *models.NOISE_MODELS])
    model = hsparafac.parafac(ARRAY, 2, sweeps=sweeps)
    assert model.loss == pytest.approx(direct_loss(model, ARRAY, sigma))
    assert model.loss == pytest.approx(expected.loss, rel=1e-6)


def test_a_warning(monkeypatch, tmp_path):
    def faint(job, solution):
        sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in solution.factors], axis=0)
        yield checks.Diagnostic(
            "faint", "There is little light in {components}.", ["expose longer"], [sizes.argmin()]
        )

    monkeypatch.setattr(checks, "FIT_CHECKS", [*checks.FIT_CHECKS, faint])
    with warns_with("faint"):
        model = hsparafac.parafac(ARRAY, 2)
    assert model.warnings == ["There is little light in component 1. Expose longer."]
    hsparafac.report(model, tmp_path / "report.html")
    assert "Expose longer." in (tmp_path / "report.html").read_text("utf-8")


@doubtful
def test_a_solver(monkeypatch, tmp_path):
    def solve(problem, starts, constraints, stop):
        return [als(problem, start, constraints, stop, None) for start in starts]

    monkeypatch.setitem(methods.METHODS, "plain", methods.Method("Plain ALS", solve))
    expected = hsparafac.parafac(ARRAY, 2, constraints="nonnegative").loss
    for sweeps in ("auto", 10):
        model = hsparafac.parafac(
            ARRAY, 2, method="plain", constraints="nonnegative", sweeps=sweeps
        )
        assert model.loss == pytest.approx(expected, rel=1e-5)
    with pytest.raises(HsparafacError, match="Plain ALS cannot fit data with weights"):
        hsparafac.parafac(ARRAY, 2, method="plain", sigma=1, core=None)
    np.save(tmp_path / "cube.npy", ARRAY)
    assert "plain" in run("fit", tmp_path / "cube.npy", "--rank", 2, "--method", "plain")


@pytest.mark.parametrize("name", ["cube.mine", "no ending"])
def test_a_format(name, monkeypatch, tmp_path):
    def read(path, options):
        return Opened(Strided(path, "<f8", ARRAY.shape, 4), ["x", "time", "wavelength"])

    monkeypatch.setitem(sys.modules, "hsparafac.io.formats.mine", SimpleNamespace(read=read))
    monkeypatch.setitem(FORMATS, "Mine", Format("mine.read", (".mine",), b"MINE"))
    (tmp_path / name).write_bytes(b"MINE" + ARRAY.astype("<f8").tobytes())
    cube = hsparafac.open_cube(tmp_path / name)
    assert cube.attrs["source_format"] == "Mine" and np.array_equal(cube, ARRAY)


@dataclass(frozen=True, eq=False)
class GaussianPeak(ParametricFactor):
    positions: np.ndarray

    name = "gaussian"
    own = Parameter("centre", 0, 0, 40), Parameter("width", 3, 0.5, 20)
    candidates = np.array([(centre, 4.0) for centre in range(0, 40, 4)])

    @property
    def length(self):
        return len(self.positions)

    def curves(self, own, shared, edges):
        centres, widths = (own[..., None, None, :, index] for index in range(2))
        return np.exp(-0.5 * ((self.positions[edges[:-1], None] - centres) / widths) ** 2)


@doubtful
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_parametric_shape(likelihood, tmp_path):
    rng, shape = np.random.default_rng(0), GaussianPeak(np.arange(40.0))
    peaks = shape.curves(np.array([[14.0, 3], [21, 5]]), None, shape.edges)[0]
    counts = rng.poisson(200 * rng.random((300, 2)) ** 2 @ peaks.T)
    model = hsparafac.pmf(counts, 2, constraints={1: shape}, likelihood=likelihood)
    model.save(tmp_path / "model.zarr")
    if likelihood == "gaussian":
        model = hsparafac.refine(hsparafac.load(tmp_path / "model.zarr"), counts)
    found = model.factors[1][:, np.argsort(model.factors[1].argmax(axis=0))]
    np.testing.assert_allclose(found / found.max(axis=0), peaks, atol=0.03)
    np.testing.assert_allclose(np.diff(np.log(found), 3, axis=0), 0, atol=1e-8)
