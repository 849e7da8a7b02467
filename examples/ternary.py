"""Train LeNet-300-100 with three weight values per layer: -a, 0 and a."""

import math

import fashion

import torch_proxas as px

args = fashion.arguments(__doc__, epochs=12)
train, test = fashion.data(args)
model, loader = fashion.lenet_300_100().to(args.device), fashion.shuffled(train, 256)

groups = [{"params": [p for p in model.parameters() if p.ndim == 1]}]
weights = [p for p in model.parameters() if p.ndim > 1]
for weight in weights:
    a = 3 * weight.std().item()
    groups.append({"params": [weight], "prox": px.Quantize(math.inf, [-a, 0, a])})
optimizer = px.ProxSGD_AS(groups, lr=0.05, momentum=0.9, weight_decay=1e-4, latent=True)
ramp = px.Ramp(optimizer, round(0.6 * args.epochs * len(loader)))

fashion.train(model, optimizer, loader, args.epochs, lambda *_: ramp.step())
print("values per layer:", [len(weight.unique()) for weight in weights])
print(f"test accuracy {fashion.evaluate(model, test)[1]:.1f}%")
