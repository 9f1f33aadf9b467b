"""Robust regression on a stream under Lightning, with curves in TensorBoard.

python examples/lightning_run.py                   # a data set bundled with scikit-learn
python examples/lightning_run.py a9a --rows 13000
"""

import argparse

import lightning
from lightning.pytorch.callbacks import TQDMProgressBar

import torch_cminimax as cm
from torch_cminimax.data import DEFAULT_DATASET
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.problems import RobustRegression

parser = argparse.ArgumentParser(description="Stream a file or a named data set, one row a stage.")
parser.add_argument("data", nargs="?", default=DEFAULT_DATASET)
parser.add_argument("--rows", type=int, default=-1, help="stop after so many rows")
arguments = parser.parse_args()

data = StreamingDataModule(arguments.data, samples_per_stage=1, held_out=0.2)
module = MinimaxModule(
    RobustRegression(data.encoding.width), cm.CSVRG, optimizer_options={"lr": 1e-3, "seed": 0}
)
bar = TQDMProgressBar(refresh_rate=100)  # Stages are too quick to draw one by one.
trainer = lightning.Trainer(max_epochs=1, max_steps=arguments.rows, accelerator="cpu", callbacks=[bar])
trainer.fit(module, datamodule=data)

for name, value in module.monitor.records[-1].items():
    print(f"{name:>26}  {value:,}" if isinstance(value, int) else f"{name:>26}  {value:.4g}")
print(f"See the curves with: tensorboard --logdir {trainer.log_dir}")
