"""The distribution of a customer's standardised noise: Gaussian, or the residuals' own."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from workers.solvers.numerics.arrays import Floats

_POINTS = 4097
_BANDWIDTH = 0.1
_GAUSSIAN_REACH = 5.0


def normal_ramp(z: Floats) -> Floats:
    """E max(z - Z, 0) for a standard normal Z."""
    ramp: Floats = z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return ramp


@dataclass(frozen=True)
class Noise:
    """Has mean 0 and variance 1."""

    ramp: Floats
    """E max(z - Z, 0) on even steps of z from `-reach` to `reach`. Its last entry is `reach`."""
    centres: Floats
    """Z is one of these, at random, plus normal noise of `blur`."""
    blur: float

    def draw(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        draws = generator.standard_normal(shape)
        return draws if len(self.centres) == 1 else self.blur * draws + generator.choice(self.centres, shape)


def _mixture(centres: Floats, blur: float) -> Noise:
    reach = np.abs(centres).max() + _GAUSSIAN_REACH * blur
    z = np.linspace(-reach, reach, _POINTS)
    ramp = sum((blur * normal_ramp((z - centre) / blur) for centre in centres), np.zeros(_POINTS))
    ramp /= len(centres)
    ramp[0], ramp[-1] = 0, reach
    return Noise(ramp, centres, blur)


def residual_noise(quantiles: Floats) -> Noise:
    """A Rosenblatt-Parzen estimate (the paper's Appendix C), rescaled so that the variance stays 1."""
    if not quantiles.std() > 0:
        return GAUSSIAN
    standard = (quantiles - quantiles.mean()) / quantiles.std()
    return _mixture(standard * np.sqrt(1 - _BANDWIDTH**2), _BANDWIDTH)


GAUSSIAN = _mixture(np.zeros(1), 1.0)
