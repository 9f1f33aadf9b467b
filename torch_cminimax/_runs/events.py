"""A run's curves as TensorBoard events."""

import os
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter


class Events:
    """``SummaryWriter`` would hand each value to a thread, which takes longer than a small run's stages."""

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        path = folder / f"events.out.tfevents.{seconds:010}.{nanoseconds:09}.{os.getpid()}"
        self._writer = RecordWriter(path.open("xb"))
        self.flush = self._writer.flush
        self.close = self._writer.close
        self.write(file_version="brain.Event:2")

    def log(self, values: dict[str, float], step: int) -> None:
        points = [Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
        self.write(step=step, summary=Summary(value=points))

    def write(self, **fields: Any) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())
