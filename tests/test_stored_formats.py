"""What a release stored opens whole in every later one."""

import torch

from tests.stored_formats import advance, build
from tests.support import ROOT, every_kind, same
from torch_proxas.experiments import load_results
from torch_proxas.experiments._tables import method_table
from torch_proxas.lightning import ProxCallback

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


@every_kind
def test_checkpoints_load_whole_and_continue(kind):
    saved, (job, parts) = torch.load(FORMAT_1 / f"{kind}.pt", weights_only=True), build(kind)
    parts["callback"] = ProxCallback(job.sampler, anchor_loader=job.anchor_loader)
    for name, part in parts.items():
        part.load_state_dict(saved[name])
        # The hook's optimizer is torch's, whose format is not ours to keep.
        assert name == "optimizer" or same(part.state_dict(), saved[name]), name
    advance(job, parts, 2)
    expected = torch.load(FORMAT_1 / f"{kind}.continued.pt", weights_only=True)
    torch.testing.assert_close(job.train(1).model.state_dict(), expected)


def test_result_files_open():
    assert "SPIDER independent" in method_table(load_results(FORMAT_1 / "curves.json")["methods"])
    assert len(load_results(FORMAT_1 / "weights.json")["weights"]) == 8


def test_reproduction_files_open():
    methods = load_results(FORMAT_1 / "results.json")["panels"][0]["methods"]
    assert "SSDC-VR" in method_table(methods)
    stored = load_results(FORMAT_1 / "run.json")["method"]
    assert stored["name"] in method_table([stored])
