"""The groups of the rows held, which a history lacks if training had no use for them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.data._encoding.encoding import first_width


def recognized_groups(run: RunRecord[Any], learned: int, blocks: Iterable[Rows]) -> np.ndarray | None:
    """For rows among the first that were ``learned``. None if one is not recognized.

    The stream has a hash of each row with its group, so each group is tried. Rows that differ in nothing else
    have one score, and share out the latest groups that they came with.
    """
    positions = defaultdict(list)
    known = torch.cat([part.hashes for part in run.stream.parts if not part.held_out])
    for position, number in enumerate(known[:learned].tolist()):
        positions[number].append(position)
    found = []
    for block in blocks:
        tried = dict(_hashes_by_group(run, block))
        for hashes in zip(*tried.values(), strict=True):
            matches = [
                (positions[x][-1], x, group)
                for group, x in zip(tried, hashes, strict=True)
                if positions.get(x)
            ]
            if not matches:
                return None
            _, latest, group = max(matches)
            positions[latest].pop()
            found.append(group)
    return np.array(found)


def _hashes_by_group(run: RunRecord[Any], rows: Rows) -> Iterator[tuple[int, list[int]]]:
    like = run.stream.kept.fields
    name = "group" if "group" in like else "protected"
    values = {k: k for k in range(-1, len(run.encoding.groups or ()))} if name == "group" else {0: -1, 1: 1}
    for group, value in values.items():
        fields = rows.fields | {name: like[name].new_full((len(rows),), value)}
        whole = Rows({field: fields[field] for field in like}, first_width=first_width(run.encoding))
        yield group, whole.hashes().tolist()
