import gc
import os
from pathlib import Path

import pytest
import torch

# Kernels go to a folder of the checkout's, and the user's own cache is left alone.
os.environ.setdefault("CMINIMAX_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "cminimax"))
# Tensors here are tiny, and tests run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(autouse=True, scope="module")
def spare_the_collector():
    """Imports and traces leave millions of objects, which every later collection would walk again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def shared_data():
    if "CMINIMAX_DATA" not in os.environ:
        pytest.skip("Needs the real data sets: set CMINIMAX_DATA.")
    return Path(os.environ["CMINIMAX_DATA"])
