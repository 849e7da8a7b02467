"""Prune three quarters of the inner filters of a ResNet-18, remove them, and time the result."""

import fashion
import torch
from torch import nn
from torch.utils.benchmark import Timer
from torchvision.models import resnet18

import torch_proxas as px

args = fashion.arguments(__doc__, epochs=2)
train, test = fashion.data(args)
model = resnet18(num_classes=10)
model.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
model.to(args.device)
loader, images = fashion.shuffled(train, 128), test.tensors[0][:64].to(args.device)

# A block's first convolution is free to narrow; its second is tied to the skip connection.
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3, fused=True)
options = {"include": "*.conv1", "example_inputs": images}
px.sparsify(model, optimizer, px.Channels(0.75), steps=args.epochs * len(loader), **options)
fashion.train(model, optimizer, loader, args.epochs)

small = px.shrink(model, images)
for name, net in {"with zeros": model.eval(), "shrunk": small}.items():
    with torch.no_grad():
        timer = Timer("net(images)", globals={"net": net, "images": images})
        seconds = timer.blocked_autorange(min_run_time=0.1 if args.quick else 3).median
    print(
        f"{name}: {sum(p.numel() for p in net.parameters()):,} parameters, "
        f"{1000 * seconds:.0f} ms for 64 images, "
        f"test accuracy {fashion.evaluate(net, test)[1]:.1f}%"
    )
unseen = test.tensors[0][64:128].to(args.device)
print(f"largest output difference {(small(unseen) - model(unseen)).abs().max():.1e}")
