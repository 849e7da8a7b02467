"""The factor by which the prox of |x|^p shrinks an element above its threshold.

With t = (threshold / |x|)^(2 - p) in [0, 1], the factor is the largest root w of
w + k t w^(p - 1) = 1 for a constant k. It depends on p and t alone, so a polynomial in t, fitted
once, replaces most or all Newton steps and their costly powers.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.polynomial import polyval
from torch import Tensor

_MAX_DEGREE = 14
_TOLERANCES = {"single": 4e-7, "double": 1e-15}


class PowerRoot(NamedTuple):
    p: float
    coefficients: tuple[float, ...]
    single_steps: int
    double_steps: int

    def factor(self, nearness: Tensor) -> Tensor:
        """w, given threshold / |x| in [0, 1], which it overwrites."""
        if self.p != 0.5:
            t = nearness.log_().mul_(2 - self.p).exp_()
        elif torch.compiler.is_compiling():
            t = nearness * nearness.sqrt()
        else:
            # Eager rsqrt is faster than eager sqrt.
            t = nearness.div_(nearness.rsqrt())
        *lower, highest = self.coefficients
        w = t.new_full((), highest)
        for coefficient in (*reversed(lower), 1.0):
            w = torch.addcmul(t.new_full((), coefficient), w, t)
        for _ in range(self.double_steps if t.dtype == torch.float64 else self.single_steps):
            w = _newton_step(w, t, self.p)
        return w


def _newton_step(w: Any, t: Any, p: float) -> Any:
    """Right of the least root the equation is convex with a slope in [1/2, 1], so this is safe."""
    least = (2 - 2 * p) / (2 - p)
    w = w.clip(min=least)
    term = t * (p / (2 - p) * least ** (1 - p)) * w ** (p - 1)
    return (w - (w + term - 1) / (1 - (1 - p) * term / w)).clip(min=least)


@functools.lru_cache(maxsize=256)
def power_root(p: float) -> PowerRoot:
    """The cheapest polynomial and number of Newton steps that reach each precision."""
    t = (1 - np.cos(np.linspace(0, np.pi, 257)[1:])) / 2
    exact = np.ones_like(t)
    for _ in range(30):
        exact = _newton_step(exact, t, p)
    fits = []
    for degree in range(1, _MAX_DEGREE + 1):
        # Fitting (w - 1) / t keeps w = 1 exact at t = 0.
        fit = Chebyshev.fit(t, (exact - 1) / t, degree, w=t).convert(kind=Polynomial)
        # Judged in float32, where high degrees lose to rounding what they gain.
        guess = 1 + t * polyval(t.astype(np.float32), fit.coef.astype(np.float32))
        fits.append((max(np.abs(guess - exact).max(), _TOLERANCES["single"]), degree, fit, guess))
    *_, fit, guess = min(fits)
    errors = []
    for _ in range(12):
        errors.append(np.abs(guess - exact).max())
        guess = _newton_step(guess, t, p)
    single, double = (sum(error > limit for error in errors) for limit in _TOLERANCES.values())
    return PowerRoot(p, tuple(map(float, fit.coef)), int(single), int(double))
