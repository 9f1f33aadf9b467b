"""What every problem has."""

from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torch_cminimax._history import Batch


class Problem(nn.Module):
    """A model, its adversary and their loss. Calling it predicts.

    Attributes:
        short_name: Its name on the command line, if not the class's in kebab case.
        task: What the targets are: real numbers, ±1, or class numbers.
        fields: The names of a batch's tensors, in order, out of "features", "target", "protected" (±1),
            "group" (a number from 0), "weight" and "index" (the row's number).
    """

    short_name: ClassVar[str]
    task: ClassVar[Literal["regression", "binary", "multiclass"]] = "regression"
    fields: tuple[str, ...] = ("features", "target")

    def loss(self, batch: Batch) -> Tensor:
        """The mean loss over the rows of ``batch``."""
        raise NotImplementedError

    def param_groups(self) -> list[dict[str, Any]]:
        """The players, as parameter groups for an optimizer."""
        raise NotImplementedError

    def predict(self, features: Tensor) -> Tensor:
        """Predicted targets, or a score for each class, or for a binary task one score: above zero means +1."""
        raise NotImplementedError

    def measures(self, predictions: Tensor, target: Tensor) -> dict[str, Tensor]:
        """Measures of this problem's own, by name, from what ``predict`` gave for all held-out rows."""
        return {}

    def forward(self, features: Tensor) -> Tensor:
        return self.predict(features)
