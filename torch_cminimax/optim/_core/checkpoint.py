"""An optimizer's state as tensors and plain values, in a versioned format."""

import copy
import dataclasses
import zlib
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._constraints import BUILT_IN, Constraint, is_built_in
from torch_cminimax._errors import CheckpointError
from torch_cminimax._history import History, Reservoir
from torch_cminimax._history.arrays import raw_bytes
from torch_cminimax.optim._core.run import Groups, Run, device_of
from torch_cminimax.optim._core.setting import former_values
from torch_cminimax.optim._core.stage import Progress

FORMAT_VERSION = 3
"""Version 1 knew no rows that leave and version 2 no reservoir. Each reads as a run without them."""


def pack(
    torch_state: dict[str, Any], method: str, settings: dict[str, Any], groups: Groups, run: Run
) -> dict[str, Any]:
    progress, history = run.progress, run.history
    run.drop_departed()
    plain = vars(progress) | {"counts": dict(progress.counts)}
    if not progress.first:
        plain.pop("first", None)
    continual = {
        "method": method,
        "shapes": _shapes(groups),
        "progress": copy.deepcopy(plain),
        "generator": run.generator.get_state(),
        "history": None if history is None else history.state(),
    }
    if memory := settings["memory"]:
        settings = settings | {"memory": {"size": memory.size, "by": memory.by is not None}}
    return torch_state | {
        "param_groups": [
            _plain(g) | {"constraint": _describe(g["constraint"])} for g in torch_state["param_groups"]
        ],
        "format_version": FORMAT_VERSION,
        # Functions are code, which the constructor supplies again.
        "settings": {name: value for name, value in settings.items() if not callable(value)},
        "functions": [name for name, value in settings.items() if callable(value)],
        "continual": continual,
        "checksum": _checksum(continual),  # Not of the groups and settings, which a user may edit.
    }


def unpack(
    state: dict[str, Any], method: type, settings: dict[str, Any], groups: Groups, run: Run
) -> tuple[list[Constraint | None], dict[str, Any], Run]:
    """Check ``state`` against the live optimizer's parts, none of which is changed, and give the new ones."""
    _require_readable(state)
    continual = state["continual"]
    if continual["method"] != method.__name__:
        raise CheckpointError(
            f"The state is from {continual['method']}, not {method.__name__}. Load it into the same method."
        )
    if continual["shapes"] != _shapes(groups):
        raise CheckpointError(
            f"The state is for parameter groups of shapes {continual['shapes']}, and this optimizer has "
            f"{_shapes(groups)}. Build the model and its groups as the saved run did."
        )
    constraints = [
        _rebuild(saved["constraint"], live["constraint"])
        for saved, live in zip(state["param_groups"], groups, strict=True)
    ]
    settings = _settings_from(state, method, settings)
    progress = Progress(**copy.deepcopy(continual["progress"]))
    progress.counts = Counter(progress.counts)
    generator = torch.Generator().set_state(continual["generator"].cpu())
    device = device_of(groups)
    saved_rows = continual["history"]
    history = saved_rows and History.from_state(
        saved_rows, run.storage, run.ranks(), device, settings["memory"]
    )
    if history is not None:
        if history.schema.is_packed != (run.collate_fn is not None):
            has = "had" if history.schema.is_packed else "had no"
            raise CheckpointError(f"The saved run {has} collate_fn. Build the optimizer as it was built.")
        history.schema.collate_fn = run.collate_fn
    run = dataclasses.replace(run, generator=generator, history=history, progress=progress)
    return constraints, settings, run


def _settings_from(state: dict[str, Any], method: type, live: dict[str, Any]) -> dict[str, Any]:
    for name in state["functions"]:
        if not callable(live.get(name)):
            raise CheckpointError(
                f"The saved run had a function as {name}, which a checkpoint cannot hold. "
                "Build the optimizer with it before loading."
            )
    if unknown := state["settings"].keys() - live.keys():
        raise CheckpointError(f"The state has settings that this method lacks: {', '.join(unknown)}.")
    plain = state["settings"] | {"memory": _reservoir_from(state["settings"].get("memory"), live["memory"])}
    saved = {name: getattr(method, name).check(name, value) for name, value in plain.items()}
    return {k: v for k, v in former_values(method).items() if k not in state["functions"]} | saved


def _reservoir_from(saved: dict[str, Any] | None, live: Reservoir | None) -> Reservoir | None:
    if saved is None:
        return None
    if not saved["by"]:
        return Reservoir(saved["size"])
    if live is None or live.by is None:
        raise CheckpointError(
            "The saved run's reservoir had a function as by, which a checkpoint cannot hold. "
            f"Build the optimizer with memory=Reservoir({saved['size']}, by=...) before loading."
        )
    return Reservoir(saved["size"], live.by)


def _require_readable(state: dict[str, Any]) -> None:
    version = state.get("format_version")
    if not isinstance(version, int):
        raise CheckpointError(
            "This is not the state of a torch_cminimax optimizer: it has no format_version. "
            "Pass what optimizer.state_dict() returned."
        )
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"The state has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade torch_cminimax."
        )
    whole = {"state", "param_groups", "settings", "functions", "continual", "checksum"} <= state.keys()
    if not whole or _checksum(state["continual"]) != state["checksum"] or not _has_groups(state):
        raise CheckpointError(
            "The state is damaged: parts are missing or changed. Load an earlier checkpoint."
        )


def _has_groups(state: dict[str, Any]) -> bool:
    needed, groups = {"params", "lr", "auto_lr", "maximize", "constraint"}, state["param_groups"]
    sizes = [len(shapes) for shapes in state["continual"]["shapes"]]
    return all(needed <= group.keys() for group in groups) and [len(g["params"]) for g in groups] == sizes


def _checksum(value: Any, running: int = 0) -> int:
    if isinstance(value, dict):
        return _checksum(sorted(value.items(), key=lambda item: item[0]), running)
    if isinstance(value, list | tuple):
        for item in value:
            running = _checksum(item, running)
        return _checksum(len(value), running)
    if isinstance(value, Tensor):
        return zlib.crc32(raw_bytes(value), _checksum(tuple(value.shape), running))
    return zlib.crc32(repr(value).encode(), running)


def _plain(group: dict[str, Any]) -> dict[str, Any]:
    """NumPy's numbers, as from a grid or a scheduler, do not load with ``weights_only``."""
    return {key: value.item() if isinstance(value, np.generic) else value for key, value in group.items()}


def _shapes(groups: Groups) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


def _describe(constraint: Any) -> dict[str, Any] | None:
    if constraint is None:
        return None
    return {
        "kind": type(constraint).__name__,
        "arguments": dataclasses.asdict(constraint) if is_built_in(constraint) else None,
    }


def _rebuild(saved: dict[str, Any] | None, live: Any) -> Any:
    if saved is None:
        return None
    if saved["kind"] in BUILT_IN and saved["arguments"] is not None:
        return BUILT_IN[saved["kind"]](**saved["arguments"])
    if type(live).__name__ != saved["kind"]:
        raise CheckpointError(
            f"The saved run had the constraint {saved['kind']}, which a checkpoint cannot hold. "
            "Build the optimizer with it before loading."
        )
    return live
