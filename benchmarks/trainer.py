"""What a Trainer adds to a stage, in CPU time, on a9a: python -m benchmarks.trainer"""

import tempfile
import time

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

import torch_cminimax as cm
from torch_cminimax.lightning import MinimaxModule, RevealBatch, StreamingDataModule
from torch_cminimax.problems import RobustRegression

STAGES = 13_000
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
    data = StreamingDataModule("a9a", held_out=0.2)

    def plain_loop(stages=STAGES):
        problem = RobustRegression(123)
        optimizer = cm.CSVRG(problem.param_groups(), problem.loss, **OPTIONS)
        for _, batch in zip(range(stages), batches, strict=False):
            optimizer.observe(batch)
            optimizer.step()

    def under_trainer(kind, logger=False):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
        trainer = Trainer(accelerator="cpu", max_epochs=1, max_steps=STAGES, logger=logger, **quiet)
        trainer.fit(kind(RobustRegression(123), cm.CSVRG, optimizer_options=OPTIONS), datamodule=data)

    batches = list(data.train_dataloader())
    plain_loop(stages=30)  # Compiles the kernels.
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "the stream alone": lambda: [*zip(range(STAGES), data.train_dataloader(), strict=False)],
            "a plain loop": plain_loop,
            "a Trainer that does nothing": lambda: under_trainer(Idle),
            "a Trainer with RevealBatch": lambda: under_trainer(Unmonitored),
            "with both loggers too": lambda: under_trainer(MinimaxModule, logger=TensorBoardLogger(folder)),
        }
        for name, run in runs.items():
            start = time.process_time()
            run()
            print(f"{name:>28}  {(time.process_time() - start) / STAGES * 1e3:.2f} ms a stage")


if __name__ == "__main__":
    main()
