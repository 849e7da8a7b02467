"""Improve a small support by exchanges, which a quadratic model proposes and a refit confirms.

Gradient steps cannot make such a move: it drops one weight, adds another, and shifts the rest.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..prox._separable import Symmetric
from ._problem import Problem, chances
from ._quadratic import LEAST_GAIN, Quadratic
from ._refit import DAMPING, Restricted, cautious_curvatures, is_free, refit, support_of

_CANDIDATES, _TRIES, _ROUNDS, _BRIEF_ROUNDS = 100, 6, 60, 4
# Each rebuilding of a support may use a random share of the weights and candidates.
_REBUILDINGS, _ALLOWED_SHARE = 16, 0.8


def exchanged(
    problem: Problem, penalty: Symmetric, start: np.ndarray, most: int, tol: float, seed: int | None
) -> np.ndarray:
    """Weights with no higher objective, and at most so many non-zero coefficients. Without a seed
    the search is brief, as suits a start that solves a neighbouring problem."""
    best, rng = (
        refit(problem, penalty, start, tol),
        None if seed is None else np.random.default_rng(seed),
    )
    for _ in range(_BRIEF_ROUNDS if rng is None else _ROUNDS):
        goal = best.objective - LEAST_GAIN
        guesses = _guesses(problem, penalty, best.weights, most, rng)
        tries = (refit(problem, penalty, guess, tol, to_beat=goal) for guess in guesses)
        if (better := next((found for found in tries if found.objective < goal), None)) is None:
            break
        best = better
    return best.weights


def _guesses(
    problem: Problem,
    penalty: Symmetric,
    weights: np.ndarray,
    most: int,
    rng: np.random.Generator | None,
) -> Iterator[np.ndarray]:
    support = support_of(problem, weights)
    wider = support | _candidates(problem, weights, support)
    restricted = Restricted(problem, wider)
    _, gradient, hessian = restricted.expansion(weights[wider], is_cautious=True)
    gradient[support[wider]] = 0
    model = Quadratic(weights[wider], gradient, hessian, restricted.is_coefficient, penalty, most)
    sources = [model.additions(), model.exchanges()]
    if rng is not None and is_free(penalty):
        sources.append(_rebuildings(model, rng))
    tries = _TRIES if rng is not None else _TRIES // 3
    for values in itertools.chain(*(itertools.islice(source, tries) for source in sources)):
        guess = problem.zeros()
        guess[wider] = values
        yield guess


def _rebuildings(model: Quadratic, rng: np.random.Generator) -> Iterator[np.ndarray]:
    choices = rng.random((_REBUILDINGS, len(model.values))) < _ALLOWED_SHARE
    choices[0] = True
    distinct = {other.is_in.tobytes(): other for other in map(model.rebuilt, choices)}
    for other in sorted(distinct.values(), key=lambda other: other.change):
        if other.change < -LEAST_GAIN:
            yield other.values


def _candidates(problem: Problem, weights: np.ndarray, support: np.ndarray) -> np.ndarray:
    p = chances(problem.logits(weights))
    gradient = problem.gradient(weights, p)
    curvatures = problem.curvatures(cautious_curvatures(p, problem.targets))
    promise = ~support * gradient**2 / (curvatures + DAMPING)
    chosen, best = np.zeros_like(support), np.argsort(promise, axis=None)[-_CANDIDATES:]
    chosen.flat[best[promise.flat[best] > 0]] = True
    return chosen
