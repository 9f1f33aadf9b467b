"""The CSVRG step in eager autograd, under torch.compile and in JAX, and Cooper's extragradient step."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from benchmarks.speed.cases import LR, TORCH, Contender, Work


def _step(
    work: Work, gradient: Callable[..., Any], z: Any, w: Any, g: Any, drawn: Any, new: Any
) -> list[Any]:
    terms = zip(
        z, g, gradient(z, *drawn), gradient(w, *drawn), gradient(z, *new), work.case.radii, strict=True
    )
    result = []
    for k, (p, mean, at_z, at_w, at_new, radius) in enumerate(terms):
        sign = -1 if k == len(z) - 1 else 1
        p = p - sign * LR * ((1 - work.rho) * (at_z - at_w + sign * mean) + work.rho * at_new)
        result.append(p if radius is None else p * (radius / ((p * p).sum() ** 0.5).clip(min=radius)))
    return result


def _python_loop(work: Work, step: Callable[..., list[Tensor]]) -> Contender:
    def run(draws: Tensor) -> list[Tensor]:
        z, new = [p.clone() for p in work.w], [field[-1:].clone() for field in work.data]
        for u in draws.tolist():
            z = step(z, work.w, work.g, [field[u : u + 1] for field in work.data], new)
        return z

    return run


def eager(work: Work) -> Contender:
    def gradient(params: list[Tensor], *batch: Tensor) -> tuple[Tensor, ...]:
        params = [p.detach().requires_grad_() for p in params]
        return torch.autograd.grad(work.case.loss(TORCH, params, *batch), params)

    return _python_loop(work, partial(_step, work, gradient))


def torch_compile(work: Work) -> Contender:
    torch.compiler.reset()
    gradient = torch.func.grad(lambda params, *batch: work.case.loss(TORCH, params, *batch))
    return _python_loop(work, torch.compile(partial(_step, work, gradient), fullgraph=True, dynamic=False))


def jax_scan(work: Work) -> Contender:
    import jax

    gradient = jax.grad(
        partial(work.case.loss, SimpleNamespace(softplus=jax.nn.softplus, tanh=jax.numpy.tanh))
    )
    arrays = [[jax.numpy.asarray(x.numpy()) for x in part] for part in (work.data, work.w, work.g)]

    @jax.jit
    def stage(data: Any, w: Any, g: Any, draws: Any) -> Any:
        new = [field[-1:] for field in data]

        def body(z: Any, u: Any) -> tuple[Any, None]:
            return _step(work, gradient, z, w, g, [field[u][None] for field in data], new), None

        return jax.lax.scan(body, w, draws)[0]

    return lambda draws: jax.block_until_ready(stage(*arrays, draws.int().numpy()))


def cooper_extragradient(work: Work) -> Contender:
    """Another method, with two gradient calls a step and no projection, for the cost of a call."""
    from cooper.optim import ExtraSGD

    params = [p.clone().requires_grad_() for p in work.w]
    optimizer = ExtraSGD([{"params": params[:-1]}, {"params": params[-1:], "maximize": True}], lr=LR)

    def run(draws: Tensor) -> None:
        for u in draws.tolist():
            batch = [field[u : u + 1] for field in work.data]
            for move in (optimizer.extrapolation, optimizer.step):
                optimizer.zero_grad()
                work.case.loss(TORCH, params, *batch).backward()
                move()

    return run
