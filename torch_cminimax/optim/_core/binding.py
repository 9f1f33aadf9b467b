"""A step's kernel, bound to the buffers of a state."""

from typing import Any

from torch import Tensor

from torch_cminimax._engine.inputs import Argument, as_argument
from torch_cminimax._engine.native.blueprint import Given
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._core.buffers import Buffers
from torch_cminimax.optim._core.draws import Draws, most_steps
from torch_cminimax.optim._core.memory import State
from torch_cminimax.optim._core.state_steps import StateStep


class Binding:
    """It lasts while its trace is current, so that a live row has few addresses to look up.

    Attributes:
        header: What stands for it on a tape.
        calls: The gradient calls of a step.
        steps: Those that wait, and so index the inputs that have a value for each step.
        drawn: The name of the input that is drawn, if any.
    """

    def __init__(
        self,
        engine: NativeEngine,
        step: StateStep,
        state: State,
        buffers: Buffers,
        arguments: dict[str, Argument],
    ) -> None:
        self._state = [buffers.tensor_for(state, name) for name in step.changes]
        fields = {
            key: Argument(kind, buffers.tensor_for(state, name)) for key, (name, kind) in step.reads.items()
        }
        self.loop = engine.loop_for(step.on_tensors, tuple(self._state), fields | arguments)
        self._table = self.loop.new_table()
        self._filled_for: list[int] | None = None
        self.tensors = {name: argument.value for name, argument in (fields | arguments).items()}
        self.changes = [getattr(type(state), name) for name in step.changes]
        self.header = self._table.header
        self.calls = self.loop.traced.calls
        self.steps = 0
        self.drawn = next((name for name, a in arguments.items() if a.kind == "rows" and a.per_step), None)
        self.most_steps = most_steps(1 if self.drawn is None else self.tensors[self.drawn].shape[-1])

    def give(self, name: Any, tensor: Tensor) -> None:
        self.tensors[name] = tensor = tensor.contiguous()
        self.loop.point(self._table, name, tensor)

    def ready_to_run(self, fields: list[Tensor], addresses: list[int] | None) -> None:
        """``addresses`` are the engine's, of all that is neither a buffer nor given."""
        self.steps = 0
        if addresses is None or addresses != self._filled_for:
            self.loop.fill(self._table, self._state, self.tensors, fields)
            self._filled_for = addresses


def examples_of(inputs: dict[str, Any], is_wide: bool, space: Space) -> dict[str, Argument]:
    """Arguments to trace a step with, whose numbers and consecutive rows will come from a tape."""
    arguments: dict[str, Argument] = {}
    for name, value in inputs.items():
        match value:
            case Argument():
                arguments[name] = value
            case range():
                arguments[name] = Given.rows(len(value))
            case float() if is_wide:
                arguments[name] = Given.wide_number()
            case Draws():
                arguments |= value.examples(name, space)
            case _:
                arguments[name] = as_argument(value, 0, 1, space)
    return arguments
