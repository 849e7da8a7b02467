"""Train LeNet-300-100 to 99% sparsity with the recommended recipe."""

import fashion
import torch

import torch_proxas as px

args = fashion.arguments(__doc__, epochs=12)
train, test = fashion.data(args)
model = fashion.lenet_300_100().to(args.device)
batch_size, lr = (16, 0.01) if args.quick else (256, 0.1)

sampler = px.ReshuffleSampler(torch.ones(len(train)), batch_size, labels=train.tensors[1])
groups = px.param_groups(model, px.Sparsity(0.99, softness=0.5))
optimizer = px.ProxSGD_AS(
    groups, lr, momentum=0.9, weight_decay=1e-4, latent=True, pruned_grad_scale=0.5
)
ramp = px.Ramp(optimizer, round(0.6 * args.epochs * len(sampler)))


def after_step(logits: torch.Tensor, labels: torch.Tensor, draw: px.Draw) -> None:
    ramp.step()
    sampler.update_scores(draw.indices, px.logit_scores(logits, labels))


fashion.train(model, optimizer, px.weighted_loader(train, sampler), args.epochs, after_step)
print(px.sparsity_report(model))
print(f"test accuracy {fashion.evaluate(model, test)[1]:.1f}%")
