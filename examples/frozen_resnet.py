"""A robust head on a frozen ResNet, on a stream of images. Needs the extra `vision`.

The features of an image never change, so each is computed once, on arrival, and the history holds those.
The head then runs on the native engine. With --pretrained, torchvision downloads its ImageNet weights.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch.nn import functional as F
from torchvision.models import resnet18

import torch_cminimax as cm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pretrained", action="store_true")
pretrained = parser.parse_args().pretrained

torch.manual_seed(0)
backbone = resnet18(weights="DEFAULT" if pretrained else None).eval().requires_grad_(False)
backbone.fc = torch.nn.Identity()

digits = load_digits()
images = F.interpolate(torch.tensor(digits.images, dtype=torch.float32)[:, None] / 8 - 1, size=32).expand(
    -1, 3, -1, -1
)
labels = torch.tensor(digits.target)
held_out, held_out_labels = backbone(images[-300:]), labels[-300:]
center = backbone(images[:50]).mean(0)


def standardized(features):
    return F.normalize(features - center)


head = torch.nn.Linear(512, 10)
shift = torch.nn.Parameter(torch.zeros(512))  # The adversary moves every image's features by this.


def loss_fn(batch):
    features, label = batch
    return (
        F.cross_entropy(head(features + shift), label)
        + 1e-4 * head.weight.square().sum()
        - 10 * shift.square().sum()
    )


optimizer = cm.CSVRG(
    [
        {"params": head.parameters(), "lr": 0.2},
        {"params": [shift], "lr": 0.01, "maximize": True, "constraint": cm.L2Ball(0.05)},
    ],
    loss_fn,
    inner_steps=500,
)

for new_images, new_labels in zip(images[:1000].split(20), labels[:1000].split(20), strict=True):
    optimizer.observe((standardized(backbone(new_images)), new_labels))
    optimizer.step()
    if optimizer.stage % 10 == 0:
        accuracy = (head(standardized(held_out)).argmax(1) == held_out_labels).float().mean()
        print(
            f"{optimizer.samples} images: held-out accuracy {accuracy:.2f} on the {optimizer.engine} engine"
        )
