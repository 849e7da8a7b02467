"""The memory that `prune` takes for GPT-2, and what a model of 7 billion weights would need."""

import resource

import torch
import transformers
from torch import Tensor

import torch_proxas as px
from examples import hub
from examples.benchmarks import harness
from examples.benchmarks.meter import Meter
from torch_proxas.pruning._calibration._moments import Moments
from torch_proxas.pruning._calibration._problem import Problem
from torch_proxas.pruning._calibration._solver import constrained


def saved_for_gradients(tokens: int) -> int:
    """The bytes of activations that a backward pass through Llama 2 7B keeps, in bfloat16."""
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(transformers.LlamaConfig()).bfloat16().eval()
    weights, saved = {p.untyped_storage()._cdata for p in model.parameters()}, {}

    def note(x: Tensor) -> Tensor:
        # A GPU's attention kernel keeps no table of scores.
        if x.shape[-2:] != (tokens, tokens):
            saved[x.untyped_storage()._cdata] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        model(torch.zeros(1, tokens, dtype=torch.long, device="meta"))
    return sum(size for key, size in saved.items() if key not in weights)


def solver_peak(outputs: int, inputs: int, scale: int = 8) -> int:
    """It runs on a smaller layer, since the solver reads values. Its bytes grow as the square."""

    def project_(x: Tensor, strength: float) -> None:
        x.copy_(px.Sparsity(0.5 * strength).prox(x, 0))

    outputs, inputs = outputs // scale, inputs // scale
    x, y = torch.randn(8, inputs), torch.randn(8, outputs)
    with Meter() as meter:
        moments = Moments(dense := torch.randn(outputs, inputs))
        moments.add_(x, y, y)
        metric = torch.eye(32).repeat(outputs // 32, 1, 1)
        constrained(Problem(dense, moments, metric, has_bias=False), project_)
    return meter.peak * scale**2


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    model = transformers.AutoModelForCausalLM.from_pretrained("openai-community/gpt2")
    # The text is a little short of 512 windows, so they overlap.
    windows = hub.DistilGPT2(args.data).windows("calibration", stride=100)[:512]
    px.prune(model, windows.split(8), 0.7)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    rows = {
        f"GPT-2 on {len(windows)} windows, the whole process": peak,
        "7B, the pass for G, 512 tokens": saved_for_gradients(512),
        "7B, the pass for G, 2,048 tokens": saved_for_gradients(2048),
        "7B, the solver for its widest layer": solver_peak(4096, 11008),
    }
    harness.print_table(["memory", "GB"], [[k, f"{size / 1e9:.2f}"] for k, size in rows.items()])


if __name__ == "__main__":
    main()
