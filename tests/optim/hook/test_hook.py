import io

import pytest
import torch

import torch_proxas as px
from tests.support import Job, assert_models_close, mlp, same


def adamw_job(prox, **options):
    job = Job("sgd")
    job.optimizer = torch.optim.AdamW(px.param_groups(job.model, prox), lr=0.01, weight_decay=0.1)
    job.owner = px.attach_prox(job.optimizer, prox, **options)
    return job


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("per_coordinate", [False, True])
def test_adamw_by_hand(latent, per_coordinate, float64):
    x = torch.randn(6, requires_grad=True)
    z = x.detach().clone().requires_grad_()
    optimizer, plain = (torch.optim.AdamW([p], lr=0.1) for p in (x, z))
    px.attach_prox(optimizer, px.L1(1), latent=latent, per_coordinate=per_coordinate)
    square = total = 0
    for t in range(1, 6):
        x.grad = z.grad = torch.randn(6)
        optimizer.step(), plain.step()
        square = 0.999 * square + 0.001 * x.grad**2
        step = 0.1 / ((square / (1 - 0.999**t)).sqrt() + 1e-8) if per_coordinate else 0.1
        total = step + latent * total
        expected = (z.sign() * (z.abs() - total).clamp(min=0)).detach()
        torch.testing.assert_close(x.detach(), expected)
        if not latent:
            z.data.copy_(expected)


def test_a_closure_and_a_plain_step_agree():
    job = adamw_job(px.Sparsity(0.5), latent=True)
    for batch in job.loader:
        job.optimizer.zero_grad()
        job.backward(batch)
        job.optimizer.step()
    assert_models_close(job.model, adamw_job(px.Sparsity(0.5), latent=True).train(1).model, 0)


def test_lbfgs_evaluates_only_sparse_points():
    x, target, seen = torch.zeros(4, requires_grad=True), torch.arange(4.0), []
    optimizer = torch.optim.LBFGS([x], lr=0.5, max_iter=3)
    px.attach_prox(optimizer, px.Sparsity(0.5), latent=True)

    def closure():
        optimizer.zero_grad()
        seen.append(int(x.count_nonzero()))
        loss = (x - target).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert seen == [0, 2, 2] and x.count_nonzero() == 2


def test_global_sparsity_spans_groups_and_a_penalty_takes_each_groups_lr():
    for prox, expected in ((px.Sparsity(0.5), [0, 0, 3, 4]), (px.L1(1), [0.5, 1.5, 2, 3])):
        a, b = (torch.tensor(values, requires_grad=True) for values in ([1.0, 2], [3.0, 4]))
        optimizer = torch.optim.SGD([{"params": a, "lr": 0.5}, {"params": b}], 1.0)
        px.attach_prox(optimizer, prox)
        optimizer.step()
        assert torch.cat([a, b]).tolist() == expected


def test_param_groups_spare_biases_and_leave_a_safe_checkpoint():
    job = adamw_job(px.NM(2, 4), latent=True).train(1)
    assert job.model[0].bias.all() and px.sparsity_report(job.model).sparsity == 0.5
    file = io.BytesIO()
    torch.save([job.optimizer.state_dict(), job.owner.state_dict()], file)
    file.seek(0)
    assert same(torch.load(file, weights_only=True)[1], job.owner.state_dict())
    job.owner.remove()
    assert px.sparsity_report(job.train(1).model).sparsity == 0


def test_misuse_is_refused():
    model = mlp()
    sgd, adam = torch.optim.SGD(model.parameters(), 0.1), torch.optim.Adam(model.parameters())
    for call, message in [
        (lambda: px.attach_prox(sgd, px.L1(1), [torch.ones(2)]), "does not train"),
        (lambda: px.attach_prox(sgd, px.L1(1), per_coordinate=True), "needs Adam"),
        (lambda: px.attach_prox(adam, px.Sparsity(0.5), per_coordinate=True), "elementwise"),
        (lambda: px.attach_prox(sgd, px.NM(2, 4), model.named_parameters()), "'2.bias'"),
        (lambda: px.attach_prox(Job("sgd").optimizer, px.L1(1)), "its own prox"),
        (lambda: px.Ramp(sgd, 10), "handle"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert not sgd._optimizer_step_post_hooks
