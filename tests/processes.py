"""Other processes for a test. They are forked from one server, which has done the slow imports."""

import multiprocessing
import os
import sys

import pytest
import torch
import torch.distributed as dist

START = "spawn" if sys.platform == "win32" else "forkserver"
PROCESSES = multiprocessing.get_context(START)
PROCESSES.set_forkserver_preload(
    ["pytest", "sklearn.datasets", "torch_cminimax._engine.native.translation", "torch_cminimax.cli._fit"]
)

shares_the_server = pytest.mark.xdist_group("processes")


def join_two_ranks(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/meeting", rank=rank, world_size=2)


def on_two_ranks(work, folder):
    """What ``work()`` gives on each."""
    torch.multiprocessing.start_processes(_one_rank, (work, folder), nprocs=2, start_method=START)
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def _one_rank(rank, work, folder):
    join_two_ranks(rank, folder)
    torch.save(work(), folder / f"rank{rank}.pt")
    dist.destroy_process_group()
