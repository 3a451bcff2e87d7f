"""What `analyse` finds by itself."""

from __future__ import annotations

import multiprocessing
import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import hsparafac

from .common import (
    Run,
    at_least,
    check_target,
    publish_each,
    table,
)
from .imperfections import KINDS, PHOTONS, Imperfect
from .trials import Trial

# The thresholds were chosen on the seeds below 8000.
SEEDS, IMPERFECT_SEEDS = range(8000, 8050), range(8000, 8120)


class Result(NamedTuple):
    """One cube's outcome. An error is NaN where the figure was not found.

    `informed_match` is that of a fit that is given the truth's options. `shortfall` is how far the
    match of `analyse` is below it, if the rank is right.
    """

    trial: Trial
    rank: int
    offset: float
    gain: float
    shortfall: float
    informed_match: float


def run_trial(seed: int) -> Result:
    trial = Trial.unknown(seed)
    cube = trial.cube()
    offset, gain = (trial.level, trial.camera[0]) if trial.camera else (0.0, 1.0)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        result = hsparafac.analyse(cube)
        registered = hsparafac.register(cube) if trial.drift else cube
        informed_match = trial.match(hsparafac.parafac(registered, trial.rank, **trial.options()))
    rank, value = result.model.rank, result.findings.value
    errors = abs(value("offset", np.nan) - offset), abs(value("gain", np.nan) / gain - 1)
    shortfall = informed_match - trial.match(result.model) if rank == trial.rank else np.nan
    return Result(trial, rank, *errors, shortfall, informed_match)


def unknown_cubes(run: Run) -> str:
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = list(pool.imap(run_trial, SEEDS[: 2 if run.quick else None]))
    right = [result for result in results if result.rank == result.trial.rank]
    for result in results:
        if not (result.offset <= 1.5 and result.gain <= 0.1 and result.shortfall <= 0.01):
            print(result.trial.seed, result.trial.rank, result[1:])

    def row(name: str, errors: list[float], limit: float, template: str) -> tuple[str, ...]:
        within, worst = sum(error <= limit for error in errors), template.format(np.nanmax(errors))
        if unknown := np.isnan(errors).sum():
            worst += f"; {unknown} not found"
        check_target(f"{name} for all cubes ({within} of {len(errors)})", within == len(errors))
        return name, f"**{within} of {len(errors)}**", worst

    feasible, right_of_feasible = (
        [result for result in some if result.informed_match > 0.9] for some in (results, right)
    )
    at_least("The share of right ranks", len(right) / len(results), 0.9)
    rows = [
        ("The right rank", f"**{len(right)} of {len(results)}**", ""),
        (
            "Where the informed fit's match is above 0.9",
            f"{len(right_of_feasible)} of {len(feasible)}",
            "",
        ),
        row("The offset within 1.5 counts", [result.offset for result in results], 1.5, "{:.2f}"),
        row("The gain within 10 %", [result.gain for result in results], 0.1, "{:.1%}"),
        row(
            "At that rank, a match within 0.01",
            [result.shortfall for result in right],
            0.01,
            "{:.4f}",
        ),
    ]
    return table(("`analyse` finds", "Cubes", "Worst"), rows)


def run_shaped_trial(seed: int) -> tuple[int, float, bool]:
    """The rank, the offset's error, and whether that is doubted."""
    rng = np.random.default_rng(seed)
    shape = rng.integers([8, 48, 48, 48], [19, 100, 100, 129]).tolist()
    names = "photons", "gain", "read_noise", "offset", "drift"
    figures = dict(zip(names, rng.uniform([20, 2, 3, 80, -8], [400, 12, 10, 500, 8]), strict=True))
    figures |= {"drift": max(figures["drift"], 0.0), "spikes": 1e-4 * (seed % 2), "seed": seed}
    cube = hsparafac.simulate(shape, **figures).cube.compute().drop_attrs(deep=False)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        result = hsparafac.analyse(cube)
    finding = result.findings["offset"]
    return result.model.rank, abs(finding.value - figures["offset"]), bool(finding.doubtful)


def shaped_dark(run: Run) -> str:
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.map(run_shaped_trial, SEEDS[-2 if run.quick else -20 :], 1)
    ranks, errors, doubted = map(np.array, zip(*results, strict=True))
    return (
        f"Of {len(ranks)} such cubes, {(ranks == 4).sum()} get the right rank and "
        f"{(errors <= 1.5).sum()} an offset within 1.5 counts. The worst is {errors.max():.1f} "
        f"counts off, and {doubted[errors > 1.5].sum()} of the misses are marked as doubtful."
    )


def run_imperfect_trial(seed: int) -> tuple[bool, bool, bool]:
    """Whether the rank is right, whether the truth is plausible, and whether it is doubted."""
    case = Imperfect.draw(seed)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        result = hsparafac.analyse(case.cube())
    rank, is_doubted = case.trial.rank, result.findings["rank"].doubtful
    return result.model.rank == rank, rank in result.scan.plausible, bool(is_doubted)


def imperfect_cubes(run: Run) -> str:
    seeds = IMPERFECT_SEEDS[: 2 if run.quick else None]
    with multiprocessing.get_context("spawn").Pool() as pool:
        is_right, is_plausible, is_doubted = np.array(pool.map(run_imperfect_trial, seeds, 1)).T
    cases = list(map(Imperfect.draw, seeds))
    print("Wrong:", [seed for seed, right in zip(seeds, is_right, strict=True) if not right])

    def count(kind: str, photons: int) -> str:
        outcomes = is_right[[(case.kind, case.trial.photons) == (kind, photons) for case in cases]]
        return f"{outcomes.sum()} of {len(outcomes)}"

    header = "The right rank with", *(f"{photons:,} photons" for photons in PHOTONS)
    rows = [(kind, *(count(kind, photons) for photons in PHOTONS)) for kind in KINDS]
    at_least("The share of right ranks", is_right.mean(), 0.9)
    return (
        f"{table(header, rows)}\n\nThe rank is right in **{is_right.sum()} of {len(seeds)}**, and "
        f"the truth is plausible in {is_plausible.sum()}. Marked as doubtful are "
        f"{is_doubted[~is_right].sum()} of the wrong ranks and {is_doubted[is_right].sum()} of the "
        "right ones."
    )


def main(run: Run) -> None:
    parts = {part.__name__: part for part in (unknown_cubes, shaped_dark, imperfect_cubes)}
    publish_each(run, "unaided", parts)
