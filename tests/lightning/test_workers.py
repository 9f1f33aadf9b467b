"""Workers that would each repeat an iterable are refused, under any wrapping, before a row counts twice."""

import gc
import itertools
import random

import pytest
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from tests.lightning.helpers import fitted_outcome, minimax, outcome, own_loader, plain_loop, rows, trainer
from torch_cminimax.lightning import StreamingDataModule

pytestmark = [own_loader, pytest.mark.filterwarnings("ignore:This DataLoader will create")]

DATA = rows(8)
BATCHES = list(zip(*(field.split(2) for field in DATA), strict=True))


@pytest.fixture(autouse=True)
def brisk_workers(monkeypatch):
    """torch waits five seconds for each worker of a loader that the collector finds in a traceback."""
    monkeypatch.setattr("torch.utils.data._utils.MP_STATUS_CHECK_INTERVAL", 0.05)
    yield
    gc.collect()


class Repeating(IterableDataset):
    def __iter__(self):
        return iter(BATCHES)


class Shuffling(IterableDataset):
    def __iter__(self):
        return iter(random.sample(BATCHES, len(BATCHES)))


class Seeding(IterableDataset):
    def __iter__(self):
        random.seed(get_worker_info().seed)
        return iter(BATCHES)


def share(items):
    worker = get_worker_info()
    return items[worker.id :: worker.num_workers]


class Sharing(IterableDataset):
    def __iter__(self):
        return iter(share(BATCHES))


class Over(IterableDataset):
    def __init__(self, inner):
        self.inner = inner

    def __iter__(self):
        for features, target in self.inner:  # noqa: UP028
            yield features, target


def loader(dataset):
    return DataLoader(dataset, batch_size=None, num_workers=2)


REPEATS = {
    "a loader": lambda: loader(Repeating()),
    "its iterator": lambda: iter(loader(Repeating())),
    "a generator": lambda: (batch for batch in loader(Repeating())),
    "itertools": lambda: itertools.islice(map(tuple, itertools.chain(loader(Repeating()))), 99),
    "a data set over it": lambda: Over(loader(Repeating())),
    "a loader over that": lambda: DataLoader(Over(loader(Repeating())), batch_size=None),
    "in another order": lambda: loader(Shuffling()),
    "asking only for a seed": lambda: loader(Seeding()),
}


@pytest.mark.parametrize("own_loader", [False, True])
@pytest.mark.parametrize("name", REPEATS)
def test_repeating_workers_are_refused(name, own_loader):
    fitted, data = trainer(), REPEATS[name]()
    with pytest.raises(ValueError, match="2 workers would repeat"):
        fitted.fit(minimax(), data if own_loader else StreamingDataModule(data, samples_per_stage=None))
    assert fitted.optimizers[0].samples <= 2


def test_so_are_they_when_their_batches_are_taken_apart_or_held_out():
    single_rows = (row for batch in loader(Repeating()) for row in zip(*batch, strict=True))
    with pytest.raises(ValueError, match="2 workers would repeat"):
        trainer().fit(minimax(), StreamingDataModule(single_rows))
    with pytest.raises(ValueError, match="2 workers would repeat"):
        StreamingDataModule(DATA, held_out=loader(Repeating()))


@pytest.mark.parametrize("dataset", [Sharing(), Over(Sharing()), BATCHES])
def test_workers_that_share_out_the_rows_work(dataset):
    data = StreamingDataModule(loader(dataset), samples_per_stage=None)
    assert fitted_outcome(minimax(), data) == outcome(plain_loop(DATA))
