"""Builds what ``torch.compile`` is given for an A100 that is not there. It patches torch, so it needs its own process.

Inductor gets the graph with fake CUDA tensors, and Triton and ptxas make real machine code of it. Only loading that
code needs a driver, and is left out. The step itself goes on running on the CPU, uncompiled.
"""

import copy
from contextlib import ExitStack
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

import torch
import triton
from torch._inductor import config
from torch._inductor.compile_fx import compile_fx
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_helpers
from torch._inductor.runtime.triton_heuristics import CachingAutotuner
from torch.fx.node import map_aggregate
from triton.backends.compiler import GPUTarget

aten = torch.ops.aten
CUDA = torch.device("cuda", 0)
A100 = SimpleNamespace(
    name="A100",
    gcnArchName="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    warp_size=32,
    total_memory=40 << 30,
)
_compile = torch.compile


@dataclass
class Build:
    source: str = ""
    """Inductor's module: the Triton kernels, and the Python that launches them."""
    ptx: list[str] = field(default_factory=list)
    cuda_graphs: int = 0
    """The parts of the step that Inductor would record."""


def _on_cuda(value):
    if isinstance(value, torch.Tensor):
        return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device=CUDA)
    return CUDA if isinstance(value, torch.device) else value


def _pretending(build):
    def assemble(kernel, **_):
        # A GPU would time several block sizes. One shows that the kernel compiles.
        binary = kernel._precompile_config(kernel.configs[0]).kernel
        assert binary.asm["cubin"]
        build.ptx.append(binary.asm["ptx"])

    def record(function, *_, **__):
        build.cuda_graphs += 1
        return function

    driver = SimpleNamespace(get_current_target=lambda: GPUTarget("cuda", 80, 32))
    stack = ExitStack()
    for patched in (
        patch.object(triton.runtime.driver, "_active", driver),
        patch.object(triton_helpers, "set_driver_to_gpu"),
        patch.object(CachingAutotuner, "precompile", assemble),
        patch.object(GraphLowering, "save_output_code", lambda source: setattr(build, "source", source)),
        patch("torch._inductor.compile_fx.cudagraphify", record),
        patch("torch._inductor.scheduler.has_triton", lambda: True),
        patch("torch._subclasses.fake_tensor.init_gpu_context"),
        patch("torch.cuda.get_device_properties", lambda device=None: A100),
        patch("torch.cuda.current_device", lambda: 0),
        patch("torch._dynamo.device_interface.CudaInterface.get_device_properties", lambda device=None: A100),
        # These methods ask the driver for the current device, and their operators do not.
        patch.object(torch.Tensor, "copy_", lambda x, source: aten.copy_(x, source)),
        patch.object(torch.Tensor, "contiguous", lambda x, **format: aten.contiguous(x, **format)),
        config.patch(joint_graph_constant_folding=False),  # It computes on the device.
        config.patch(compile_threads=1, fx_graph_cache=False, use_static_cuda_launcher=False),
        torch._functorch.config.patch(enable_autograd_cache=False),
    ):
        stack.enter_context(patched)
    return stack


def compiler(builds):
    """A stand-in for ``torch.compile``, which adds to ``builds`` whenever the real one would compile."""

    def backend(module, _, options=None):
        moved = torch.fx.GraphModule(module, copy.deepcopy(module.graph))
        for node in moved.graph.nodes:
            node.args = map_aggregate(node.args, _on_cuda)
            node.kwargs = map_aggregate(node.kwargs, _on_cuda)
        moved.recompile()
        examples = [node.meta["example_value"] for node in module.graph.find_nodes(op="placeholder")]
        build = Build()
        with _pretending(build):
            with torch._guards.TracingContext.get().fake_mode:
                inputs = list(map(_on_cuda, examples))
            compile_fx(moved, inputs, config_patches=options)
        builds.append(build)
        return module.forward

    return lambda function, **options: _compile(function, backend=backend, **options)
