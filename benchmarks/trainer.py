"""What a Trainer adds to a stage, in processor time, on a9a."""

import tempfile
import time

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.lightning import MinimaxModule, RevealBatch, StreamingDataModule
from torch_cminimax.problems import RobustRegression

OPTIONS = {"lr": 1e-3, "seed": 0, "engine": "native"}


class Unmonitored(MinimaxModule):
    def configure_callbacks(self):
        return RevealBatch()


class Idle(MinimaxModule):
    def configure_callbacks(self):
        return []

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())  # There are no gradients, so it does nothing.


def main():
    torch.set_num_threads(1)
    stages = 40 if parser(__doc__).parse_args().tiny else 13_000
    table = read("a9a")
    rows = Encoding.fit(table, task="regression").encode(table)
    training = rows.features[:stages], rows.target[:stages]
    held_out = rows.features[-len(rows) // 5 :], rows.target[-len(rows) // 5 :]
    data = StreamingDataModule(training, held_out=held_out)

    def plain_loop(stages=stages):
        problem = RobustRegression(123)
        optimizer = cm.CSVRG(problem.param_groups(), problem.loss, **OPTIONS)
        for _, batch in zip(range(stages), batches, strict=False):
            optimizer.observe(batch)
            optimizer.step()

    def under_trainer(kind, logger=False, stages_per_step=1):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
        trainer = Trainer(accelerator="cpu", max_epochs=1, logger=logger, **quiet)
        stream = StreamingDataModule(training, held_out=held_out, stages_per_step=stages_per_step)
        trainer.fit(kind(RobustRegression(123), cm.CSVRG, optimizer_options=OPTIONS), datamodule=stream)

    batches = list(data.train_dataloader())
    plain_loop(stages=30)  # Compiles the kernels.
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "the stream alone": lambda: list(data.train_dataloader()),
            "a plain loop": plain_loop,
            "a Trainer that does nothing": lambda: under_trainer(Idle),
            "a Trainer with RevealBatch": lambda: under_trainer(Unmonitored),
            "with both loggers too": lambda: under_trainer(MinimaxModule, logger=TensorBoardLogger(folder)),
            "and 1,000 stages a step": lambda: under_trainer(MinimaxModule, TensorBoardLogger(folder), 1000),
        }
        for name, run in runs.items():
            start = time.process_time()
            run()
            print(f"{name:>28}  {(time.process_time() - start) / stages * 1e3:.2f} ms a stage")


if __name__ == "__main__":
    main()
