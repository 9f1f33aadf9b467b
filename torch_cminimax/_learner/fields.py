"""From the fields that the data has to those that a problem takes."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax.problems import Classification, Problem, Regression
from torch_cminimax.problems._grown import grown_part


def name_fields(batch: Batch, problem: Problem) -> dict[str, Tensor]:
    """Unnamed fields are the problem's, in order. "index" may be missing, and the rows' group may be extra."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if hasattr(batch, "_asdict"):
        return batch._asdict()
    fields = [batch] if isinstance(batch, Tensor) else batch
    given = [name for name in problem.fields if name != "index"]
    numbered = "index" in problem.fields and len(fields) == len(problem.fields)
    if numbered and not fields[problem.fields.index("index")].is_floating_point():
        return dict(zip(problem.fields, fields, strict=True))
    if len(fields) == len(given) + 1 and not {"protected", "group"} & set(given):
        given.append("group" if isinstance(problem, Classification | Regression) else "protected")
    if len(fields) != len(given):
        raise ValueError(
            f"{type(problem).__name__} takes batches of ({', '.join(given)}), and this one has "
            f"{len(fields)} tensors. Give the data those fields, in that order."
        )
    return dict(zip(given, fields, strict=True))


def problem_batch(fields: Mapping[str, Tensor], problem: Problem, first_row: int = 0) -> Batch:
    """The batch for ``problem.loss``. Rows without an index are numbered from ``first_row``."""
    if "index" in problem.fields and "index" not in fields:
        like = next(iter(fields.values()))
        fields = {**fields, "index": torch.arange(first_row, first_row + like.shape[0], device=like.device)}
    if (grown := grown_part(problem)) and "grown" not in fields:
        fields = {**fields, "grown": grown.describe(fields["features"].to(grown.weight))}
    if missing := [name for name in problem.fields if name not in fields]:
        raise ValueError(
            f"{type(problem).__name__} needs the field {missing[0]!r}, and the data has only {list(fields)}. "
            "Add it to the data. A file's protected attribute is named by encoding={'protected': COLUMN}, "
            "as a 'group' with 'number_groups': True, and its weights by 'weight': COLUMN."
        )
    return tuple(fields[name] for name in problem.fields)
