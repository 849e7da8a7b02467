"""Whole objects that a release pickled open in every later one, and go on as they would have."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torch_proxas as px
from tests.stored_pickles import X, train
from tests.support import ROOT, python

FIXTURES = ROOT / "tests" / "fixtures"


def every(pattern):
    paths = sorted(FIXTURES.glob(f"pickles_*/{pattern}.pkl"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


def load(path):
    return pickle.loads(path.read_bytes())


@every("run_*")
@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_a_run_continues(path, again):
    fixture = load(path)
    run = pickle.loads(fixture["stored"])
    if again:
        run = pickle.loads(pickle.dumps(copy.deepcopy(run)))
    assert all(map(repr, run.values()))
    torch.testing.assert_close(train(run, 30), fixture["continued"], rtol=1e-3, atol=1e-4)


@every("model_*")
def test_a_model_gives_its_outputs(path):
    model, inputs, outputs = load(path)
    torch.testing.assert_close(model(inputs), outputs)


@every("classifier")
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_classifier_predicts_and_fits_again(path):
    classifier, chances = load(path)
    np.testing.assert_allclose(classifier.predict_proba(X.numpy()), chances)
    refitted = classifier.fit(X.numpy(), np.arange(24) % 3)
    np.testing.assert_allclose(refitted.predict_proba(X.numpy()), chances, atol=0.05)


@every("classifier_cv")
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_cross_validated_classifier_predicts_and_keeps_its_path(path):
    classifier, chances = load(path)
    np.testing.assert_allclose(classifier.predict_proba(X.numpy()), chances)
    assert len(classifier.path_["params"]) == len(classifier.path_["coef"]) > 1


@every("prune_report")
def test_a_report_of_prune(path):
    report, text = load(path)
    assert report.pruned == ("0.weight", "2.weight")
    assert repr(report).splitlines()[0] == text.splitlines()[0]


@every("values")
def test_reports_and_draws(path):
    values = load(path)
    assert values["report"].layers[0].zeros == 8 and "0.weight" in repr(values["report"])
    assert values["draw"].mean(torch.tensor([4.0])) == 2
    values["frozen"].remove()


@every("targets")
def test_targets(path):
    assert load(path) == [px.Channels(0.5, round_to=2), px.Heads(0.25)]


def test_a_pickle_opens_before_the_package_is_imported():
    path = FIXTURES / "pickles_2" / "run_channels.pkl"
    script = "import pickle, sys; run = pickle.load(open(sys.argv[1], 'rb'))['stored']"
    printed = python("-c", f"{script}; print(pickle.loads(run)['handle'])", path).stdout
    assert "Channels(fraction=0.5" in printed
