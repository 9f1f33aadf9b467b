"""The MNIST paper's network."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.boxed_quadratic import solve
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import Network


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def assert_trains_as_torch_does(problem, reference, image, label):
    """With one row there is nothing to draw, so SGDA must follow ``torch.optim.SGD``."""
    for theirs, ours in zip(reference.parameters(), problem.parameters(), strict=True):
        theirs.detach().copy_(ours)
    sgd = torch.optim.SGD(reference.parameters(), lr=0.01)
    for _ in range(5):
        sgd.zero_grad()
        cross_entropy(reference(image), label).backward()
        sgd.step()
    optimizer = cm.SGDA(problem.param_groups(), problem.loss, lr=0.01, inner_steps=5, engine="native")
    solve(optimizer, (image, label), stages=1)
    assert_close(list(problem.parameters()), list(reference.parameters()))


def accuracy_on_earlier_digits(features, target, hidden):
    """On unseen rows of the digits 0 to 8, after CSVRG has met 1,000 rows digit by digit."""
    problem = Network(features.shape[1], classes=10, hidden=hidden)
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, lr=3e-3, inner_steps=500, alpha=0.01, seed=0)
    for rows in target[:1000].argsort(stable=True).split(20):
        solve(optimizer, (features[rows], target[rows]), stages=1)
    earlier = 1000 + (target[1000:] < 9).nonzero()[:, 0]
    return (problem(features[earlier]).argmax(1) == target[earlier]).float().mean()


def test_the_network_trains_as_under_torchs_sgd():
    reference = torch.nn.Sequential(torch.nn.Linear(64, 16), torch.nn.ReLU(), torch.nn.Linear(16, 10))
    problem = Network(64, classes=10, hidden=16)
    assert_trains_as_torch_does(problem, reference, torch.rand(1, 64), torch.tensor([3]))


def test_it_remembers_earlier_digits():
    features, target = map(torch.tensor, load_digits(return_X_y=True))
    assert accuracy_on_earlier_digits(features.float() / 16, target, hidden=16) > 0.85


@pytest.mark.vision
def test_the_default_on_mnist_is_torchvisions_784_1000_10():
    torchvision = pytest.importorskip("torchvision")
    reference = torchvision.ops.MLP(784, [1000, 10])
    assert_trains_as_torch_does(Network(784, classes=10), reference, torch.rand(1, 784), torch.tensor([3]))


@pytest.mark.vision
def test_it_remembers_earlier_mnist_digits_resized_by_torchvision(real_data):
    real_data("mnist/t10k-images-idx3-ubyte.gz")
    transforms = pytest.importorskip("torchvision.transforms.v2")
    table = read("mnist")[:2000]
    rows = Encoding.fit(table, task="multiclass").encode(table)
    images = transforms.Resize(14)(rows.features.view(-1, 1, 28, 28))
    assert accuracy_on_earlier_digits(images.flatten(1), rows.target, hidden=32) > 0.8
