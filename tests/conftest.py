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


@pytest.fixture(scope="session")
def real_data():
    """The path of a file under $CMINIMAX_DATA. Skips the test without it, so that nothing is downloaded."""

    def real_data(file):
        folder = os.environ.get("CMINIMAX_DATA")
        if not folder or not (Path(folder) / file).exists():
            pytest.skip(f"needs {file} under $CMINIMAX_DATA")
        return Path(folder, file).absolute()

    return real_data


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker("real_data")
