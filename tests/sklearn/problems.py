import numpy as np


def examples(n=300, width=8, classes=2, seed=0):
    """Correlated features, of which the first three decide the noisy labels."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, width)) + 0.7 * rng.normal(size=(n, 1))
    truth = np.array([[0, 0, 0], [2, -2, 1.5], [-1.5, 0, 2]])[:classes]
    return x, (x[:, :3] @ truth.T + rng.gumbel(size=(n, classes))).argmax(axis=1)


# A non-convex search may reach another minimum when rows are repeated instead of weighted.
CONVEX_ONLY = {
    f"check_sample_weight_equivalence_on_{form}_data": "the problem is not convex"
    for form in ("dense", "sparse")
}
