"""The data sets that scikit-learn and torchvision provide, and the synthetic ones."""

import math
from pathlib import Path

import numpy as np

from torch_cminimax.data._datasets.catalog import NamedDataset
from torch_cminimax.data._datasets.fetch import cache_folder, find
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.binary import table_from_arrays
from torch_cminimax.data._formats.files import load
from torch_cminimax.data._formats.frames import table_from_frame
from torch_cminimax.data._raw import RawTable


def read_bundled(dataset: NamedDataset) -> RawTable:
    import sklearn.datasets  # Not above, as it takes a second to load.

    name = dataset.name.removeprefix("sklearn-").replace("-", "_")
    unscaled = {"scaled": False} if name == "diabetes" else {}
    bunch = getattr(sklearn.datasets, f"load_{name}")(as_frame=True, **unscaled)
    if "target_names" in bunch:
        bunch.frame["target"] = np.asarray(bunch.target_names)[bunch.target]
    return table_from_frame(dataset.name, bunch.frame, notes=[], missing=[])


def make_wireless(dataset: NamedDataset) -> RawTable:
    """Channels whose one feature is their noise, drawn uniformly, and whose label is their gain, 1."""
    channels = int(dataset.name.removeprefix("wireless-"))
    noise = np.random.default_rng(0).uniform(0, {500: 10, 1000: 50}[channels], (channels, 1))
    return table_from_arrays(dataset.name, noise, {"label": np.ones(channels)}, notes=[])


def make_matrix_games(dataset: NamedDataset) -> RawTable:
    """Noisy copies of one 4 × 5 matrix of payoffs. The label is not used."""
    generator = np.random.default_rng(0)
    payoffs = generator.standard_normal(20) + generator.standard_normal((2000, 20))
    return table_from_arrays(dataset.name, payoffs, {"label": np.zeros(len(payoffs))}, notes=[])


def read_mnist(dataset: NamedDataset) -> RawTable:
    """MNIST with its pixels between 0 and 1."""
    assert dataset.file is not None
    files = (dataset.file, dataset.file.replace("images-idx3", "labels-idx1"))
    paths = [path for file in files if (path := find(file, file.removesuffix(".gz")))]
    images, labels = map(_read_idx, paths) if len(paths) == 2 else _from_torchvision(dataset, files)
    if len(images) != len(labels):
        raise DataError(f"{paths[0]} has {len(images):,} images, but {paths[1]} has {len(labels):,} labels.")
    return table_from_arrays(dataset.name, images / 255, {"label": labels}, notes=[])


def _read_idx(path: Path) -> np.ndarray:
    content = load(path).content()
    if content[:4] in (b"\0\0\x08\x01", b"\0\0\x08\x03"):
        start = 4 + 4 * content[3]
        shape = [int.from_bytes(content[i : i + 4], "big") for i in range(4, start, 4)]
        if len(content) == start + math.prod(shape):
            return np.frombuffer(content, np.uint8, offset=start).reshape(shape)
    raise DataError(f"{path} is not a whole idx file of MNIST.")


def _from_torchvision(dataset: NamedDataset, files: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    by_hand = f"put {' and '.join(files)} under {cache_folder()} or $CMINIMAX_DATA"
    try:
        from torchvision.datasets import MNIST
    except ImportError:
        raise DataError(
            f'Downloading MNIST needs torchvision: pip install "torch-cminimax[vision]". Or {by_hand}.'
        ) from None
    try:
        mnist = MNIST(str(cache_folder()), train=dataset.name == "mnist-train", download=True)
    except (RuntimeError, OSError) as error:
        raise DataError(
            f"MNIST could not be downloaded. Get it from {MNIST.mirrors[0]} and {by_hand}."
        ) from error
    return mnist.data.numpy(), mnist.targets.numpy()
