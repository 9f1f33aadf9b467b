"""Streams of tasks that come one after another, each with rows held out from all its tasks."""

import gzip
import os
import random
import re
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.mnist import load
from torch_cminimax.data import Encoding, read

FEATURES = Path("build/continual")
ROWS, PERMUTATIONS = 10_000, 5
SENTENCE_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SECTIONS = ["admin", "doc", "games", "gnu-r", "java", "net", "perl", "science", "sound", "x11"]
Rows = tuple[Tensor, Tensor]


@cache
def digits() -> Rows:
    return load(28)


def fashion() -> Rows:
    """Fashion-MNIST's test images at 64 × 64, through a ResNet-18 that was trained on ImageNet."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
    pixels, labels = (
        torch.tensor(np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=head))
        for name, head in (("t10k-images-idx3-ubyte.gz", 16), ("t10k-labels-idx1-ubyte.gz", 8))
    )
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    parts = (pixels.view(-1, 1, 28, 28) / 255).split(100)
    return torch.cat([resnet18(weights, part) for part in parts]), labels.long()


def resnet18(weights: dict[str, Tensor], grey: Tensor) -> Tensor:
    """The pooled features. Written out, since timm needs torchvision."""

    def layer(x: Tensor, conv: str, norm: str, stride: int = 1) -> Tensor:
        kernel = weights[f"{conv}.weight"]
        x = functional.conv2d(x, kernel, stride=stride, padding=kernel.shape[-1] // 2)
        parts = (weights[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias"))
        return functional.batch_norm(x, *parts)

    centre, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    x = (functional.interpolate(grey, 64, mode="bilinear") - centre) / spread
    x = functional.max_pool2d(layer(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in (f"layer{group}.{place}" for group in (1, 2, 3, 4) for place in (0, 1)):
        halves = f"{block}.downsample.0.weight" in weights
        inner = layer(x, f"{block}.conv1", f"{block}.bn1", 1 + halves).relu()
        skip = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", 2) if halves else x
        x = (layer(inner, f"{block}.conv2", f"{block}.bn2") + skip).relu()
    return x.mean((2, 3))


def news() -> Rows:
    """The 20 newsgroups as TF-IDF, reduced to 256 directions of unit length together."""
    from scipy.sparse import coo_array
    from sklearn.decomposition import TruncatedSVD
    from sklearn.feature_extraction.text import TfidfTransformer

    table = read("news20")
    rows = Encoding.fit(table, task="multiclass").encode(table)
    counts = rows.features.to_sparse_coo().coalesce()
    words = coo_array((counts.values().numpy(), tuple(counts.indices().numpy())), shape=counts.shape)
    weighted = TfidfTransformer(sublinear_tf=True).fit_transform(words)
    reduced = TruncatedSVD(256, random_state=0).fit_transform(weighted)
    return functional.normalize(torch.tensor(reduced, dtype=torch.float32)), rows.target


def packages() -> Rows:
    """Debian's one-line descriptions of packages by section, as MiniLM's embeddings of unit length."""
    from transformers import AutoModel, AutoTokenizer

    listing = subprocess.run(
        ["apt-cache", "dumpavail"], capture_output=True, check=True, encoding="utf-8"
    ).stdout
    field = re.compile(r"^(Section|Description): (.*)", re.MULTILINE)
    entries = (dict(field.findall(entry)) for entry in listing.split("\n\n"))
    sections = {
        entry["Description"]: entry["Section"] for entry in entries if entry.get("Section") in SECTIONS
    }
    texts = random.Random(0).sample(sorted(sections), min(ROWS, len(sections)))
    tokenizer = AutoTokenizer.from_pretrained(SENTENCE_MODEL)
    model = AutoModel.from_pretrained(SENTENCE_MODEL).requires_grad_(False)
    texts.sort(key=len)
    parts = []
    for start in range(0, len(texts), 100):
        tokens = tokenizer(texts[start : start + 100], padding=True, return_tensors="pt")
        parts.append((model(**tokens).last_hidden_state * tokens.attention_mask[..., None]).sum(1))
    return functional.normalize(torch.cat(parts)), torch.tensor(
        [SECTIONS.index(sections[text]) for text in texts]
    )


@cache
def encoded(encode: Callable[[], Rows], is_standardized: bool = True) -> Rows:
    """Kept on disk. Standardized features are centred, with a mean square of 1. No label is used for them."""
    if not (path := FEATURES / f"{encode.__name__}.pt").exists():
        features, labels = encode()
        if is_standardized:
            features = features - features.mean(0)
            features = features / features.std()
        FEATURES.mkdir(parents=True, exist_ok=True)
        torch.save((features, labels), path)
    return torch.load(path)


def parted(rows: Rows) -> tuple[Rows, Rows]:
    """Of 10,000 rows at random, 6,000 to learn and 4,000 to hold out."""
    order = torch.randperm(len(rows[0]))[:ROWS]
    seen, unseen = order.tensor_split([len(order) * 3 // 5])
    return (rows[0][seen], rows[1][seen]), (rows[0][unseen], rows[1][unseen])


def split(source: Callable[[], Rows]) -> tuple[Rows, Rows]:
    """Two classes to a task."""
    (features, labels), unseen = parted(source())
    order = (labels // 2).argsort(stable=True)
    return (features[order], labels[order]), unseen


def permuted(source: Callable[[], Rows]) -> tuple[Rows, Rows]:
    """Each task has all classes, and its own order of the features."""
    seen, unseen = parted(source())
    orders = [torch.randperm(seen[0].shape[1]) for _ in range(PERMUTATIONS)]

    def shuffled(features: Tensor, labels: Tensor) -> Rows:
        tasks = zip(features.tensor_split(PERMUTATIONS), orders, strict=True)
        return torch.cat([task[:, order] for task, order in tasks]), labels

    return shuffled(*seen), shuffled(*unseen)


STREAMS = {
    "split-digits": partial(split, digits),
    "permuted-digits": partial(permuted, digits),
    "split-fashion": partial(split, partial(encoded, fashion)),
    "split-news": partial(split, partial(encoded, news)),
    "split-packages": partial(split, partial(encoded, packages, is_standardized=False)),
}
"""Each draws from torch's global generator."""
