"""Five tasks of two digits each, in a memory of 100 rows, with the accuracy matrix in TensorBoard."""

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import torch_cminimax as cm
from torch_cminimax.lightning import RevealBatch, StreamingDataModule, TaskMonitor, training_loss


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = nn.Sequential(nn.Linear(64, 100), nn.ReLU(), nn.Linear(100, 10))

    def training_step(self, batch):
        images, labels = batch
        return nn.functional.cross_entropy(self.model(images), labels)

    def accuracy(self, batch):
        images, labels = batch
        return (self.model(images).argmax(1) == labels).float().mean()

    def configure_optimizers(self):
        return cm.ReplayAdam(
            self.parameters(), training_loss(self), memory=cm.Reservoir(100), distill=self.model
        )


torch.manual_seed(0)
images, labels = load_digits(return_X_y=True)
digits = TensorDataset(torch.tensor(images).float() / 16, torch.tensor(labels))
data = StreamingDataModule(digits, classes_per_task=2, held_out=0.2, samples_per_stage=10)

module = Classifier()
monitor = TaskMonitor(data.held_out_tasks, module.accuracy)
logger = TensorBoardLogger("runs", name="tasks")
trainer = lightning.Trainer(
    max_epochs=1, accelerator="cpu", logger=logger, callbacks=[RevealBatch(), monitor]
)
trainer.fit(module, datamodule=data)

scores = monitor.scores
print(scores.matrix.round(decimals=2))
print(f"Average accuracy {scores.average:.2f}, forgetting {scores.forgetting:.2f}")
print("See the curves and the matrix with: tensorboard --logdir runs/tasks")
