"""What a layer loses with some of its inputs, and how its other weights best make up for it.

With G the second moment of the inputs, a change D of the weights costs trace(D G Dᵀ). Both the
least cost of zeroing some columns and the change that attains it follow from the inverse of G,
as in Hassibi and Stork's Optimal Brain Surgeon.
"""

import torch
from torch import Tensor

# The share of G's mean diagonal that is added to it, since a few batches estimate it poorly.
_DAMPING = 0.01


def removal_costs(weight: Tensor, gram: Tensor, units: Tensor) -> Tensor:
    """For each column, an equal share of the cost of removing all the columns of its unit.

    `gram` is G, or only its diagonal. Columns of unit -1 cost nothing.
    """
    if gram.ndim == 1:
        return weight.square().sum(dim=0) * (gram + _damping(gram))
    inverse, costs = _inverse(gram), weight.new_zeros(len(units))
    order = units.argsort(stable=True)
    order = order[units[order] >= 0]
    _, own, counts = units[order].unique_consecutive(return_inverse=True, return_counts=True)
    for size in counts.unique().tolist():
        columns = order[counts[own] == size].view(-1, size)
        blocks, parts = inverse[columns[:, :, None], columns[:, None]], weight.T[columns]
        found = (torch.linalg.solve(blocks, parts) * parts).sum(dim=(1, 2))
        costs[columns] = found[:, None] / size
    return costs


def refitted(weight: Tensor, gram: Tensor, removed: Tensor) -> Tensor:
    """The nearest weight, by that cost, whose `removed` columns are zero."""
    result = weight.masked_fill(removed, 0)
    if gram.ndim == 2:
        damped, kept = _damped(gram), ~removed
        lost = damped[kept][:, removed] @ weight[:, removed].T
        result[:, kept] += torch.cholesky_solve(
            lost, torch.linalg.cholesky(damped[kept][:, kept])
        ).T
    return result


def _damping(diagonal: Tensor) -> Tensor:
    # Without any gradient so far, G is a multiple of the identity, and sizes decide.
    return _DAMPING * diagonal.mean() + 1e-100


def _damped(gram: Tensor) -> Tensor:
    return gram.diagonal_scatter(gram.diagonal() + _damping(gram.diagonal()))


def _inverse(gram: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(_damped(gram)))
