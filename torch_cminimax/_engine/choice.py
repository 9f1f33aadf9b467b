"""Picks the engine, and gives way to the eager one, with one message, when the loss is beyond it."""

import warnings

import torch

from torch_cminimax._engine.compiled import CompileEngine
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import EngineError, EngineWarning

_TRACING = {kind.name: kind for kind in (NativeEngine, CompileEngine)}
ENGINES = ("auto", *_TRACING, EagerEngine.name)

# Parameters times batch size, up to which the native loop is the fastest. From benchmarks/crossover.py.
_MOST_NATIVE_WORK = 5_000_000


def choose_engine(objective: Objective, wanted: str, batch_size: int) -> EagerEngine:
    name, reason = _fastest(objective, batch_size) if wanted == "auto" else (wanted, None)
    if wanted in _TRACING and objective.history.schema.is_packed:
        raise EngineError(f"The {name} engine cannot run a collate_fn. Pass engine='eager' or 'auto'.")
    if reason:
        _warn(f"Running on the {name} engine: {reason}. Pass engine={name!r} to silence this.")
    return (
        _TRACING[name](objective, gives_way=wanted == "auto") if name in _TRACING else EagerEngine(objective)
    )


def fall_back(objective: Objective, wanted: str, failed: EagerEngine, error: Unsupported) -> EagerEngine:
    problem = f"The {failed.name} engine cannot run this loss: {error}."
    if wanted != "auto":
        raise EngineError(f"{problem} Pass engine='eager' or 'auto', or change the loss.") from error
    if not objective.for_networks:  # Convolutions, dropout and BatchNorm are at home there.
        _warn(f"{problem} Running on the eager engine; pass engine='eager' to silence this.")
    return EagerEngine(objective)


def _warn(message: str) -> None:
    warnings.warn(message, EngineWarning, stacklevel=3)


def _fastest(objective: Objective, batch_size: int) -> tuple[str, str | None]:
    """An engine's name, and why it is not the usual one for the device."""
    space, device = objective.space, objective.space.device.type
    if objective.for_networks and (objective.is_heavy or objective.autocast):
        return "eager", None
    is_small = space.size * batch_size <= _MOST_NATIVE_WORK
    if device == "cpu" and is_small:
        return "native", None
    if device == "mps" and is_small and space.model_dtype == torch.float32:
        return "eager", (
            "the model is on MPS, which a Trainer picks by itself on a Mac, and the native engine for small "
            "models needs the CPU. Use Trainer(accelerator='cpu'), or move the model there"
        )
    # A large network's time goes to torch's own kernels, so for it the eager engine is no slow path.
    if objective.for_networks or device not in ("cpu", "cuda"):
        return "eager", None
    why = (
        f"{space.size:,} parameters at a batch size of {batch_size} are too many for the native one to gain"
        if device == "cpu"
        else "the native one needs a CPU"
    )
    if objective.history.ranks.size > 1 and batch_size > 1:
        return "eager", f"{why}, and this one splits each batch among the ranks"
    if objective.takes_sparse:
        return "eager", f"{why}, and this one keeps the rows sparse"
    return "compile", why if device == "cpu" else None
