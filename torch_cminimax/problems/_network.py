"""A classifier with one hidden layer."""

from typing import Any

from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_cminimax import _checks
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class Network(Problem):
    """A ReLU network under the cross-entropy loss, with no adversary. On MNIST it is the paper's 784-1000-10.

    The first weights are drawn from torch's global generator.

    Args:
        features: The number of features. Images come flattened.
        classes: The number of classes.
        hidden: The width of the hidden layer.

    Reference: "Efficient Continual Finite-Sum Minimization", Appendix K.
    """

    task = "multiclass"

    def __init__(self, features: int, *, classes: int, hidden: int = 1000) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(_checks.count("features", features), _checks.count("hidden", hidden)),
            nn.ReLU(),
            nn.Linear(hidden, _checks.count("classes", classes)),
        )

    def loss(self, batch: Batch) -> Tensor:
        a, b = batch
        return cross_entropy(self.predict(a), b)

    def param_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.parameters())}]

    def predict(self, features: Tensor) -> Tensor:
        return self.layers(features)
