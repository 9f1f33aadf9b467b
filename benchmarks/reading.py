"""The time to read and encode Adult and a9a, against ten copies of each."""

import tempfile
import time
from pathlib import Path

from benchmarks._common import parser
from torch_cminimax.data import Encoding, read

COPIES = 10
REPEATS = 3


def seconds(path: Path) -> float:
    """The least processor time for all that a training run does with a file."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        table = read(path)
        Encoding.fit(table, task="binary").encode(table)
        times.append(time.process_time() - start)
    return min(times)


def content(name: str) -> bytes:
    """A named set as the text of a file."""
    table = read(name)
    if Path(table.source).is_file():
        return Path(table.source).read_bytes()
    # Downloaded inside an archive.
    rows = zip(*map(table.cells, table.columns), strict=True)
    return "".join(", ".join(row) + "\n" for row in rows).encode()


def main() -> None:
    parser(__doc__).parse_args()
    print(f"{'data':8}{'once':>9}{f'{COPIES} times':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        for name in ("adult", "a9a"):
            small.write_bytes(content(name))
            large.write_bytes(small.read_bytes() * COPIES)
            once, many = seconds(small), seconds(large)
            print(f"{name:8}{once:7.2f} s{many:8.2f} s{many / once:7.1f}")


if __name__ == "__main__":
    main()
