"""The algorithms written out plainly for any module, sharing no code with the optimizers."""

import copy

import torch


def gradient(job, model, batch):
    trainer = copy.copy(job)
    trainer.model = model
    params = [p for p in model.parameters() if p.requires_grad]
    grads = torch.autograd.grad(trainer.loss(batch), params, allow_unused=True)
    return [
        torch.zeros_like(p) if g is None else g.to_dense()
        for p, g in zip(params, grads, strict=True)
    ]


def train(job, prox, epochs=2, lr=0.1, damping=1.0, max_norm=None):
    """Train `job.model` on its loaders. The previous point lives in a second model."""
    model = job.model
    params = [p for p in model.parameters() if p.requires_grad]
    devices = [p.device for p in params[:1] if not p.is_cpu]
    for _ in range(epochs):
        past = None
        if job.recursive:
            parts = [gradient(job, model, batch) for batch in job.anchor_loader]
            v = [sum(part) / len(parts) for part in zip(*parts, strict=True)]
        for batch in job.loader:
            if past is not None:
                twin = copy.deepcopy(model)
                for p, value in zip(twin.parameters(), past, strict=True):
                    p.data.copy_(value)
                with torch.random.fork_rng(
                    devices, device_type=devices[0].type if devices else "cuda"
                ):
                    old = gradient(job, twin, batch)
            new = gradient(job, model, batch)
            if not job.recursive:
                v = new
            elif past is not None:
                v = [g + damping * (e - h) for g, e, h in zip(new, v, old, strict=True)]
            if job.recursive:
                past = [p.detach().clone() for p in model.parameters()]
            norm = torch.cat([e.flatten() for e in v]).norm()
            clip = 1 if max_norm is None else min(1, max_norm / (norm + 1e-6))
            with torch.no_grad():
                for p, e in zip(params, v, strict=True):
                    p.sub_(lr * clip * e)
                    if p.ndim > 1:
                        p.copy_(prox.prox(p, lr))
    return model
