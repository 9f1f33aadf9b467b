"""A run's curves as TensorBoard events."""

import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter


class Events:
    """``SummaryWriter`` would write an event for each value, and those take longer than a small run's stages."""

    def __init__(self, folder: Path) -> None:
        self._writer = EventFileWriter(str(folder.absolute()), max_queue_size=10_000)
        self.flush = self._writer.flush
        self.close = self._writer.close

    def log(self, values: dict[str, float], step: int) -> None:
        summary = Summary(
            value=[Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
        )
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))
