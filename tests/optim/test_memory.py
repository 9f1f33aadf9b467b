"""Typed records over a stage's memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream
from torch_cminimax.optim._core import Memory


class Span(NamedTuple):
    start: int
    stop: int


@dataclass
class Visit:
    name: str
    spans: Sequence[Span]


class Diary(Memory):
    visits: Sequence[Visit]
    count: int = 7


def test_a_record_stores_only_what_was_set_and_as_plain_values():
    diary = Diary(stored := {"other": 1})
    assert (diary.exists, diary.count) == (False, 7)
    diary.visits, diary.count = [Visit("a", [Span(1, 2)])], 8
    assert repr(stored) == "{'other': 1, 'visits': [{'name': 'a', 'spans': [(1, 2)]}], 'count': 8}"
    assert (Diary(stored).exists, Diary(stored).visits[0].spans[0].stop) == (True, 2)
    del diary.count
    assert (diary.count, "count" in stored) == (7, False)


def test_a_subclass_from_outside_shares_a_methods_memory_by_its_keys():
    class Anchored(cm.CSVRG):
        def run_stage(self, stage, z):
            super().run_stage(stage, z)
            stage.memory["snapshot"] = torch.zeros_like(stage.memory["snapshot"])
            return z

    optimizer = Game(Anchored).optimizer()
    stream(optimizer, rows(2), 0, 2)
    assert not torch.cat(optimizer.snapshot).any()
