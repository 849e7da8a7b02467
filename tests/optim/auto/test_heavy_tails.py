"""`lr="auto"` on convex losses in which a few rows count far more than the others."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_proxas as px

LOSSES = {
    "least squares": lambda out, y: F.mse_loss(out[:, 0], y),
    "Huber": lambda out, y: F.huber_loss(out[:, 0], y),
    "Poisson": lambda out, y: F.poisson_nll_loss(out[:, 0], y),
    "multinomial": lambda out, y: F.cross_entropy(out, y.long()),
}


def examples(name, n=512):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(n, 12)) + rng.normal(size=(n, 1))) / 2**0.5
    x[:, 0] = is_rare = np.arange(n) % 100 == 0
    signal = 0.5 * (x[:, 1] - x[:, 2])
    if name == "Poisson":
        y = rng.poisson(np.exp(signal - 1 + 5 * is_rare))
    elif name == "multinomial":
        y = np.digitize(3 * signal + rng.logistic(size=n), [-1, 1])
        x[is_rare, 1:] *= 10
        y[is_rare] = np.arange(is_rare.sum()) % 3
    else:
        y = signal + rng.normal(size=n) + 30 * rng.standard_t(3, n) * is_rare
    return torch.tensor(x), torch.tensor(y).double()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_it_gets_close_to_the_minimum(name, seed):
    torch.manual_seed(seed)
    x, y = examples(name)
    model, exact = (torch.nn.Linear(12, 3 if name == "multinomial" else 1).double() for _ in "ab")

    def backward(rows=slice(None), own=model):
        (loss := LOSSES[name](own(x[rows]), y[rows])).backward()
        return loss

    peer = torch.optim.LBFGS(exact.parameters(), max_iter=500, line_search_fn="strong_wolfe")
    peer.step(lambda: peer.zero_grad() or backward(own=exact))
    optimizer = px.ProxSARAH_AS(px.param_groups(model, px.L1(1e-7)), lr="auto")
    first = optimizer.anchor(backward, [torch.arange(len(y))])
    for _ in range(25):
        for rows in torch.randperm(len(y))[:256].split(16):
            optimizer.step(lambda rows=rows: backward(rows))
        last = optimizer.anchor(backward, [torch.arange(len(y))])
    best = backward(own=exact)
    assert last - best < 0.01 * (first - best)
