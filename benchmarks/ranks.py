"""A refresh on one rank and on two, one thread each, over gloo."""

import tempfile
import time

import torch
import torch.distributed as dist
import torch.multiprocessing

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.problems import RobustRegression

FEATURES = 123


def refresh_seconds(rows: int, sharded: bool) -> float:
    generator, problem = torch.Generator().manual_seed(0), RobustRegression(FEATURES)
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, lr=1e-4, sharded=sharded)
    optimizer.observe(
        (torch.randn(rows, FEATURES, generator=generator), torch.randn(rows, generator=generator))
    )
    optimizer.step()
    times = []
    for _ in range(15):
        start = time.perf_counter()
        optimizer.refresh()
        times.append(time.perf_counter() - start)
    return min(times)


def on_each_rank(rank: int, folder: str, sizes: list[int]) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/meeting", rank=rank, world_size=2)
    for rows in sizes:
        two = refresh_seconds(rows, sharded=True)
        if rank == 0:
            one = refresh_seconds(rows, sharded=False)
            print(
                f"{rows:,} rows: {1e3 * one:.2f} ms on one rank, {1e3 * two:.2f} ms on two ({one / two:.2f}× as fast)"
            )
        dist.barrier()
    dist.destroy_process_group()


def main() -> None:
    sizes = [100] if parser(__doc__).parse_args().tiny else [13_000, 130_000, 1_300_000]
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(on_each_rank, args=(folder, sizes), nprocs=2)


if __name__ == "__main__":
    main()
