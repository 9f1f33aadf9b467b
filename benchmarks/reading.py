"""The time and memory to read and encode a long CSV file and a wide one, against ``pandas.read_csv``."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks._common import parser
from torch_cminimax.data import Encoding, read

# Rows, columns and decimals. With 17 decimals, no number fits float32.
FILES = [(1_000_000, 50, 4), (1_000_000, 50, 17), (300, 5_000, 4)]
TINY_FILES = [(1_000, 50, 4)]


def write(path: Path, rows: int, columns: int, decimals: int) -> None:
    """Normal numbers, of which a few are missing, and then a category and a target."""
    random = np.random.default_rng(0)
    cells = {
        f"x{number}": pa.array(random.normal(size=rows).round(decimals), mask=random.random(rows) < 0.001)
        for number in range(columns - 2)
    }
    cells["city"] = random.choice(["Oslo", "Rome", "New York, NY"], rows)
    cells["y"] = random.integers(2, size=rows)
    pyarrow.csv.write_csv(pa.table(cells), path)


def peak_bytes() -> float:
    """The most memory that this process has held. Only Linux tells it apart from the parent's."""
    status = Path("/proc/self/status")
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) if status.exists() else np.nan


def measure(path: Path) -> tuple[np.ndarray, float]:
    """The processor time of each step and of pandas, and the growth of memory in encoded tables."""
    before = peak_bytes()
    clock = [time.process_time()]
    table = read(path)
    clock.append(time.process_time())
    encoding = Encoding.fit(table, task="binary")
    clock.append(time.process_time())
    size = encoding.encode(table).features.nbytes
    clock.append(time.process_time())
    peak = (peak_bytes() - before) / size
    pd.read_csv(path)
    clock.append(time.process_time())
    return np.diff(clock), peak


def main() -> None:
    files = TINY_FILES if parser(__doc__).parse_args().tiny else FILES
    titles = ("rows", "columns", "decimals", "read", "fit", "encode", "pandas", "ratio", "memory")
    print("".join(f"{title:>10}" for title in titles))
    for shape in files:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh,
        ):
            write(path := Path(folder, "rows.csv"), *shape)
            seconds, peak = fresh.submit(measure, path).result()
        cells = [*(f"{size:,}" for size in shape), *(f"{step:.2f} s" for step in seconds)]
        cells += [f"{seconds[:-1].sum() / seconds[-1]:.1f}", f"{peak:.1f}"]
        print("".join(f"{cell:>10}" for cell in cells))


if __name__ == "__main__":
    main()
