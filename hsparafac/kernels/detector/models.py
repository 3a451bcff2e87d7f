"""The table of noise models."""

from __future__ import annotations

from functools import reduce

from .camera import Camera
from .clipped import Clipped
from .counting import Counting
from .huber import Huber
from .noise import EVEN, Known, Noise, Sigma

# Each may replace or wrap the choice of those before it.
NOISE_MODELS: list[type[Noise]] = [Sigma, Camera, Clipped, Huber, Counting]


def choose_noise(known: Known) -> Noise:
    """The noise that the user has described."""
    return reduce(lambda noise, model: model.asked(known, noise), NOISE_MODELS, EVEN)
