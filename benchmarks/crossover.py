"""Which engine is fastest at which size, on one thread."""

import time

import torch

import torch_cminimax as cm
from benchmarks._common import parser

# A network's inputs, its hidden units and the batch size.
SIZES = [
    (123, 32, 1),
    (123, 32, 64),
    (784, 128, 1),
    (784, 128, 8),
    (784, 128, 64),
    (784, 1000, 1),
    (784, 1000, 8),
    (784, 4000, 1),
]
ENGINES = ["native", "compile", "eager"]


def microseconds_per_step(engine: str, inputs: int, hidden: int, batch_size: int) -> float:
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(inputs, hidden), torch.nn.ReLU(), torch.nn.Linear(hidden, 10))
    optimizer = cm.SVRG(
        model.parameters(),
        lambda batch: torch.nn.functional.cross_entropy(model(batch[0]), batch[1]),
        lr=1e-4,
        outer_steps=1,
        inner_steps=1,
        batch_size=batch_size,
        engine=engine,
    )
    optimizer.observe((torch.randn(64, inputs), torch.randint(10, (64,))))

    def seconds(steps: int) -> float:
        optimizer.inner_steps, start = steps, time.process_time()
        optimizer.step()
        return time.process_time() - start

    seconds(2)
    steps = 20
    while seconds(steps) < 0.2:
        steps *= 3
    return 1e6 * (min(seconds(steps + 1) for _ in range(3)) - seconds(1)) / steps


def main() -> None:
    sizes = SIZES[:1] if parser(__doc__).parse_args().tiny else SIZES
    torch.set_num_threads(1)
    print("| parameters | batch size | product | native, µs a step | compile | eager |\n" + "|---" * 6 + "|")
    for inputs, hidden, batch_size in sizes:
        size = (inputs + 11) * hidden + 10
        native, *others = (microseconds_per_step(engine, inputs, hidden, batch_size) for engine in ENGINES)
        ratios = " | ".join(f"{other / native:.2f}×" for other in others)
        print(f"| {size:,} | {batch_size} | {size * batch_size:,} | {native:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
