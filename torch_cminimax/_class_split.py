"""A labelled data set as tasks of a few classes each."""

from typing import Any

import torch
from torch.utils.data import Subset, TensorDataset

from torch_cminimax import _checks


def split_by_class(dataset: Any, classes_per_task: int) -> dict[str, Subset[Any]]:
    """Tasks named "0-1", "2-3" and so on, after their lowest and highest class. The last may have fewer classes.

    ``dataset`` gives items (input, label, ...), or is a tuple of such tensors. If it has ``targets``, no item is
    loaded. Each class keeps its order and is spread evenly over its task, even if the data set is sorted by class.
    """
    dataset = TensorDataset(*map(torch.as_tensor, dataset)) if isinstance(dataset, tuple) else dataset
    try:
        labels = torch.as_tensor(_labels(dataset), device="cpu").reshape(len(dataset))
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError("Cannot read the classes. Give items (input, label) with integer labels.") from error
    if not len(labels) or (labels != labels.long()).any():
        raise ValueError("To split by class, give at least one row, and whole numbers as labels.")
    tasks = {}
    for classes in labels.long().unique().split(_checks.count("classes_per_task", classes_per_task)):
        members = [(labels == label).nonzero().flatten() for label in classes]
        places = torch.cat([(torch.arange(len(rows)) + 0.5) / len(rows) for rows in members])
        name = f"{classes[0]}-{classes[-1]}" if len(classes) > 1 else f"{classes[0]}"
        tasks[name] = Subset(dataset, torch.cat(members)[places.argsort(stable=True)].tolist())
    return tasks


def _labels(dataset: Any) -> Any:
    if type(dataset) is Subset:
        return torch.as_tensor(_labels(dataset.dataset))[list(dataset.indices)]
    if (targets := getattr(dataset, "targets", None)) is None or len(targets) != len(dataset):
        return [dataset[row][1] for row in range(len(dataset))]
    transform = getattr(dataset, "target_transform", None)
    return [transform(target) for target in targets] if transform else targets
