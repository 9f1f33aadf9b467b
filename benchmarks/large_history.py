"""A history several times a memory cap, on disk and in a data set. Linux only."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.problems import RobustRegression

CAP = 1 << 30
FEATURES, ROWS, ROWS_A_STAGE = 1 << 15, 1 << 15, 256
STORAGES = ["InMemory", "OnDisk", "FromDataset"]


class Rows(torch.utils.data.Dataset):
    """Stands for files of the user's: each row is made when it is asked for."""

    pool = torch.randn(FEATURES + ROWS, generator=torch.Generator().manual_seed(0)) / FEATURES**0.5

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, row: int) -> tuple[torch.Tensor, torch.Tensor]:
        return self.pool[row : row + FEATURES], self.pool[row].sign()


def stream(storage: str, folder: Path, rows: Rows) -> str:
    history = {"InMemory": cm.InMemory(), "OnDisk": cm.OnDisk(folder), "FromDataset": cm.FromDataset(rows)}[
        storage
    ]
    problem = RobustRegression(FEATURES)
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, lr=1e-2, alpha=0.5, history=history, seed=0)
    try:
        for batch in torch.utils.data.DataLoader(rows, batch_size=ROWS_A_STAGE):
            optimizer.observe(batch)
            optimizer.step()
    except RuntimeError as error:
        if "allocate memory" not in str(error):
            raise
        return f"out of memory after {optimizer.samples:,} rows"
    torch.save(optimizer.state_dict(), folder / "state.pt")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (
        f"peak {peak / 2**20:,.0f} MiB, {peak / (4 * FEATURES * len(rows)):.2f}× the rows; "
        f"checkpoint {(folder / 'state.pt').stat().st_size / 2**20:.1f} MiB; ‖x‖ = {problem.weight.norm():.6g}"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=STORAGES, help="run this one, in this process")
    given = options.parse_args()
    rows = Rows(ROWS_A_STAGE if given.tiny else ROWS)
    if given.only:
        torch.set_num_threads(1)
        resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
        with tempfile.TemporaryDirectory() as folder:
            print(f"{given.only}: {stream(given.only, Path(folder), rows)}")
        return
    print(
        f"{4 * FEATURES * len(rows) / 2**30:.2g} GiB of rows under a cap of {CAP / 2**30:.0f} GiB", flush=True
    )
    for storage in STORAGES:
        subprocess.run([sys.executable, "-m", __spec__.name, "--only", storage, *sys.argv[1:]], check=True)


if __name__ == "__main__":
    main()
