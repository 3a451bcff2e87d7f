"""PMF2: restricted Gauss-Newton steps and rotational substeps (Paatero 1997, two-way)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import Array, Factors
from ..algebra.products import balance
from .barrier import LARGEST_FALL, STAGES, Penalty, search, start_up
from .problems import Weighted
from .rotation_penalty import Steering
from .stopping import MAX_ITER, Fit, Stop


@dataclass(eq=False)
class _SteeredPenalty(Penalty):
    steering: Steering

    def value(self, factors: Sequence[Array]) -> float:
        return super().value(factors) + self.steering.value(factors)

    def quadratic(self, factors: Sequence[Array], mode: int, descent: Array) -> tuple[Array, Array]:
        ridge, slope = self.steering.terms(factors, mode)
        extra = -slope - ridge * factors[mode]
        curvature, pull = super().quadratic(factors, mode, descent + extra)
        return curvature + ridge, pull + extra


def pmf2(
    problem: Weighted,
    start: Sequence[Array],
    positive: Sequence[bool],
    stop: Stop,
    steering: Steering | None = None,
) -> Fit:
    """Minimise Eq. 6 with penalties that weaken in stages; `positive` marks constrained sides."""
    factors, history = start_up(problem, start, positive, stop)
    reason = None
    for stage, (_, _, tol) in enumerate(STAGES):
        factors = balance(factors)
        penalty = Penalty.for_stage(problem, factors, positive, stage)
        if steering is not None:
            penalty = _SteeredPenalty(penalty.barriers, penalty.ridges, steering)
        rule, reason, calm = Stop(max(stop.tol, 0.1 * tol), stop.max_iter), None, 0
        factors = penalty.rescale(factors)
        directions = [np.zeros_like(factor) for factor in factors]
        while calm < 3 and len(history) < stop.max_iter:
            before = problem.loss(factors) + penalty.value(factors)
            problem.reweight(factors)
            after, origin = before, factors
            for side in (0, 1):
                far = directions[1 - side]
                factors, after = _restricted_step(problem, penalty, (factors, after), side, far)
            moves = zip(directions, factors, origin, strict=True)
            directions = [0.7 * old + new - was for old, new, was in moves]
            history.append(after - penalty.value(factors))
            factors = penalty.rescale(_rotate(factors, penalty))
            reason = rule.reason(before - penalty.value(factors), history[-1], problem.total)
            calm = calm + 1 if reason else 0
        reason = reason if calm == 3 else None
    return Fit(factors, problem.loss(factors), reason or MAX_ITER, history)


def _restricted_step(
    problem: Weighted, penalty: Penalty, point: tuple[Factors, float], side: int, direction: Array
) -> tuple[Factors, float]:
    """Eq. 15: all loadings of one side, and one length along `direction` on the other.

    `point` has the factors and their objective, as the result has.
    """
    factors, ceiling = point
    own, other = factors[side], factors[1 - side]
    weights, pulls = problem.weights, problem.weights * problem.residuals(factors)
    if side == 1:
        weights, pulls = weights.T, pulls.T
    descent = pulls @ other
    curvature, slope = penalty.quadratic(factors, side, descent)
    far_curvature, far_slope = penalty.quadratic(factors, 1 - side, pulls.T @ own)
    along = own @ direction.T
    border = (weights * along) @ other
    blocks = problem.normal(factors, side)[0] + curvature[:, :, None] * np.eye(own.shape[1])
    solved = np.linalg.solve(blocks, np.stack([descent + slope, border], axis=2))
    plain, coupled = np.moveaxis(solved, 2, 0)
    corner = np.vdot(weights * along, along) + np.vdot(far_curvature * direction, direction)
    pivot = corner - np.vdot(border, coupled)
    pull = np.vdot(pulls, along) + np.vdot(far_slope, direction) - np.vdot(border, plain)
    for length in (pull / pivot, 0.0) if pivot > 1e-12 * corner else (0.0,):
        step = [plain - length * coupled, length * direction][:: -1 if side else 1]
        found = search(problem, penalty, factors, step, ceiling, cuts=4 if length else 10)
        if found is not None:
            return found[:2]
    return factors, ceiling


def _rotate(factors: Factors, penalty: Penalty) -> Factors:
    """A Newton step on the penalties alone, over the transformations that keep the fit."""
    (left, right), rank = factors, factors[0].shape[1]
    bend, pull = penalty.quadratic(factors, 0, np.zeros_like(left))
    far_bend, far_pull = penalty.quadratic(factors, 1, np.zeros_like(right))
    # To first order left changes by left @ turn, and right by -right @ turn.T.
    hessian = np.einsum("bac,bd->abcd", (bend.T[:, None] * left.T) @ left, np.eye(rank))
    hessian += np.einsum("abd,ac->abcd", (far_bend.T[:, None] * right.T) @ right, np.eye(rank))
    hessian = hessian.reshape(rank**2, rank**2)
    hessian += np.diag(1e-10 * np.diagonal(hessian) + 1e-300)
    turn = np.linalg.solve(hessian, (left.T @ pull - far_pull.T @ right).ravel())
    turn = turn.reshape(rank, rank)
    turn *= min(1.0, 0.5 / (np.linalg.norm(turn) + 1e-300))
    before = penalty.value(factors)
    for length in 0.5 ** np.arange(8):
        matrix = np.eye(rank) + length * turn
        trial = [left @ matrix, right @ np.linalg.inv(matrix).T]
        pairs = zip(trial, factors, penalty.barriers, strict=True)
        within = all((new >= (1 - LARGEST_FALL) * old).all() for new, old, held in pairs if held)
        if within and penalty.value(trial) < before:
            return trial
    return factors
