"""Machine code for generated source: from this process, from the user's disk cache, or compiled now.

An entry is one file: a checksum, then an object file or a step's blueprint. It appears by an atomic rename, so
processes can share the cache, and an entry that fails its checksum is made again.
"""

import ctypes
import hashlib
import logging
import os
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import platformdirs

from torch_cminimax._engine.native import ties

Kernel = Any
"""A C function of the address of a table of addresses, the first step, and the one after the last."""

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


def cache_folder() -> Path:
    folder = os.environ.get("CMINIMAX_CACHE") or platformdirs.user_cache_dir("torch_cminimax")
    return Path(os.path.expanduser(folder)) / "kernels"


@cache
def kernel_for(source: str) -> Kernel:
    key = hashlib.sha256((_toolchain() + source).encode()).hexdigest()
    code = read(f"{key}.kernel")
    if code is None:
        code = _compile(source)
        write(f"{key}.kernel", code)
    if ties.order_ties.__name__ in source:
        for name, address in ties.symbols():
            _llvm().add_symbol(name, address)
    return _load(code)


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _toolchain() -> str:
    """Everything besides the source that decides the machine code."""
    llvm = _llvm()
    here = Path(__file__)
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    modules = "cache", "translation", "scalars", "routines", "ties"
    own_code = [here.with_stem(name).read_bytes() for name in modules]
    return repr((version("llvmlite"), processor, own_code))


def _machine() -> Any:
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    return target.create_target_machine(llvm.get_host_cpu_name(), features, opt=3, jit=True)


def _compile(source: str) -> bytes:
    from torch_cminimax._engine.native.translation import translate

    llvm = _llvm()
    machine = _machine()
    module = llvm.parse_assembly(translate(source))
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def _load(code: bytes) -> Kernel:
    llvm = _llvm()
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    kernel: Any = _SIGNATURE(linker.get_function_address("kernel"))
    kernel.linker = linker  # It owns the code.
    return kernel


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def read(name: str) -> bytes | None:
    path = cache_folder() / name
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    checksum = entry[:32]
    code = entry[32:]
    return code if checksum == _checksum(path, code) else None


def write(name: str, code: bytes) -> None:
    path = cache_folder() / name
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, suffix=".partial") as folder:
            partial = Path(folder, path.name)
            partial.write_bytes(_checksum(path, code) + code)
            os.replace(partial, path)
    except OSError as error:
        _report_unwritable(path.parent, error.strerror)


@cache
def _report_unwritable(folder: Path, reason: str) -> None:
    logging.getLogger("torch_cminimax").warning(
        "Cannot keep compiled kernels in %s (%s), so every run compiles them again. "
        "Set CMINIMAX_CACHE to a folder that can be written.",
        folder,
        reason,
    )
