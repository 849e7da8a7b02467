"""Zeros after quantization."""

import warnings

import pytest
import torch
from torch import nn

import torch_proxas as px
from tests.pruning.calibration.cases import correlated, mlp, pruned


def test_torchaos_int8_keeps_the_zeros_and_the_report_counts_them():
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model = pruned(mlp(), [correlated()], 0.8, include="*")
    zeros = model[2].weight == 0
    quantize_(model, Int8WeightOnlyConfig())
    assert not (model[2](torch.eye(16)) - model[2].bias).T[zeros].any()
    assert px.sparsity_report(model).sparsity == pytest.approx(0.8, abs=0.01)


def test_the_report_reads_torchs_own_quantized_layers():
    model = nn.ModuleList([nn.Linear(8, 8), nn.LSTM(8, 8)])
    for p in model.parameters():
        p.data = px.Sparsity(0.75).prox(p.data, 0)
    with warnings.catch_warnings(action="ignore"):
        report = px.sparsity_report(torch.ao.quantization.quantize_dynamic(model))
    assert len(report.layers) == 3 and report.sparsity == 0.75


def test_the_report_names_what_it_cannot_read():
    model = nn.Sequential(nn.Linear(2, 2), nn.Module())
    model[1].register_buffer("qweight", torch.ones(2, 2, dtype=torch.int32))
    with pytest.warns(UserWarning, match="leaves out 1, whose quantized form"):
        px.sparsity_report(model)
