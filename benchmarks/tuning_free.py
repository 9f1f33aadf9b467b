"""AutoSaddle and lr="auto" against the paper's methods at their best step size.

Finished runs are kept in the cache file; delete it after changing a method.
"""

import argparse
import json
import math
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks._streams import ORDERS, PROBLEMS, Stream

GRID = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)
INNER_STEPS = {300: 100, 12_000: 4_000}
SMALL = ("german.numer", "german.numer_scale", "diabetes", "diabetes_scale", "splice", "breast-cancer")
MOST_ROWS = dict.fromkeys((*SMALL, "a9a"), 13_000) | dict.fromkeys(
    ("phishing", "w8a", "adult", "bank", "law-school"), 5_000
)
MOST_GAIN = 100
"""A gain counts for no more in the mean. Where refreshes are cheap the error falls to rounding."""


class Runs:
    """Errors and calls for each row, computed once."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        self._known = {run["run"]: run for run in map(json.loads, lines)}

    def get(self, stream: Stream, method: str, **options: float) -> tuple[float, float]:
        name = f"{stream} {method} {json.dumps(options, sort_keys=True)}"
        if name not in self._known:
            scale = options.pop("scale", 1.0)
            error, calls = stream.error(partial(getattr(cm, method), **options), scale)
            self._known[name] = {"run": name, "error": error, "calls": calls}
            if self._path:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with self._path.open("a") as file:
                    print(json.dumps(self._known[name]), file=file)
        return self._known[name]["error"], self._known[name]["calls"]

    def tuned(self, stream: Stream, method: str, steps: int, whole_grid: bool) -> tuple[float, float]:
        """The least error and its step: on the whole grid, or downhill until both neighbours are worse."""

        def error(place: int) -> float:
            return self.get(stream, method, lr=GRID[place], inner_steps=steps)[0]

        # The walk starts near where the best size tends to be, to save runs.
        size = float(stream.fields()[0].square().sum(1).mean())
        guess = (0.2 / (size + 4) if stream.problem == "regression" else 1.4 / size) / math.sqrt(steps)
        places, reach = range(len(GRID)), len(GRID) if whole_grid else 1
        here = min(places, key=lambda place: abs(math.log(GRID[place] / guess)))
        while (best := min(places[max(0, here - reach) : here + reach + 1], key=error)) != here:
            here = best
        return error(here), GRID[here]


def budget(streams: list[Stream], runs: Runs, arguments: argparse.Namespace) -> None:
    gains = []
    for stream in streams:
        best, lr = runs.tuned(stream, "CSVRG", INNER_STEPS[arguments.calls], arguments.whole_grid)
        error, calls = runs.get(stream, "AutoSaddle", budget=arguments.calls)
        gains.append(best / error)
        print(f"{stream!s:44}CSVRG {best:.1e} at {lr:.0e}  auto {error:.1e} ({calls:.0f})  {gains[-1]:.3g}x")
    mean = geometric_mean(min(max(gain, 1e-9), MOST_GAIN) for gain in gains)
    print(f"Gain: {mean:.3g} in geometric mean, {min(gains):.3g} at least")


def scale(streams: list[Stream], runs: Runs, arguments: argparse.Namespace) -> None:
    for stream in streams:
        plain, _ = runs.get(stream, "AutoSaddle", budget=arguments.calls)
        scaled = [runs.get(stream, "AutoSaddle", budget=arguments.calls, scale=s)[0] for s in (1e-3, 1e3)]
        print(f"{stream!s:44}{plain:.2e}  times 1e-3: {scaled[0]:.2e}  times 1e3: {scaled[1]:.2e}")


def tol(streams: list[Stream], runs: Runs, arguments: argparse.Namespace) -> None:
    for stream in streams:
        under = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cm.ToleranceWarning)
            method = partial(cm.AutoSaddle, tol=arguments.tol, budget=arguments.cap)
            for optimizer in stream.stages(method, range(5, len(stream.fields()[0]) + 1, 5)):
                if optimizer.stage > 200:
                    under.append(cm.gradient_mapping(optimizer) <= arguments.tol)
        calls, said = optimizer.ifo / optimizer.samples, "".join(f"  {w.message}"[:48] for w in caught)
        print(f"{stream!s:44}{sum(under) / len(under):7.1%} of {len(under)} under  {calls:7.0f} calls{said}")


def lr(streams: list[Stream], runs: Runs, arguments: argparse.Namespace) -> None:
    steps, ratios = INNER_STEPS[arguments.calls], []
    for stream in streams:
        best, size = runs.tuned(stream, arguments.method, steps, arguments.whole_grid)
        error, calls = runs.get(stream, arguments.method, inner_steps=steps)
        ratios.append(error / best)
        print(
            f"{stream!s:44}best {best:.1e} at {size:.0e}  auto {error:.1e} ({calls:.0f})  {ratios[-1]:.2f}x"
        )
    print(
        f"Error against the best: {geometric_mean(ratios):.2f} in geometric mean, {max(ratios):.2f} at most"
    )


def main() -> None:
    parts = {part.__name__: part for part in (budget, scale, tol, lr)}
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=parts, help="by default, all of them")
    options.add_argument(
        "--data", nargs="+", default=list(MOST_ROWS), help='names, or "small" for six of them'
    )
    options.add_argument("--rows", type=int, help="read at most so many rows of each")
    options.add_argument("--problem", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options.add_argument("--order", nargs="+", choices=ORDERS, default=ORDERS)
    options.add_argument("--calls", type=int, choices=INNER_STEPS, default=300)
    options.add_argument("--method", default="CSVRG", help="for the part lr")
    options.add_argument("--tol", type=float, default=1e-4, help="for the part tol")
    options.add_argument("--cap", type=int, help="calls a row, for the part tol")
    options.add_argument("--whole-grid", action="store_true", help="try all nine step sizes")
    options.add_argument("--cache", type=Path, default=Path("runs/tuning_free.jsonl"))
    arguments = options.parse_args()
    if arguments.tiny:
        vars(arguments).update(data=["splice"], problem=["fairness"], order=["sorted"], tol=0.1, cache=None)
    streams = [
        Stream(data, arguments.rows or MOST_ROWS.get(data, 5_000), problem, order)
        for name in arguments.data
        for data in (SMALL if name == "small" else [name])
        for problem in arguments.problem
        for order in arguments.order
    ]
    runs = Runs(arguments.cache)
    for part in [parts[arguments.part]] if arguments.part else parts.values():
        part(streams, runs, arguments)


if __name__ == "__main__":
    main()
