"""Runs a function on two ranks."""

import os
import sys

import torch
import torch.distributed as dist


def on_two_ranks(work, folder):
    """What ``work()`` gives on each."""
    torch.multiprocessing.spawn(_one_rank, (work, folder), nprocs=2)
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def _one_rank(rank, work, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(work(), folder / f"rank{rank}.pt")
    dist.destroy_process_group()
