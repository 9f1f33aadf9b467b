"""Find a named data set's file: under ``$CMINIMAX_DATA``, in the user's cache, or by download."""

import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath

import platformdirs

from torch_cminimax.data._datasets.catalog import NamedDataset
from torch_cminimax.data._errors import DataError

_TIMEOUT_SECONDS = 30


def cache_folder() -> Path:
    return platformdirs.user_cache_path("torch_cminimax") / "data"


def find(*files: str) -> Path | None:
    """The first of these files that is already on this machine."""
    own = os.environ.get("CMINIMAX_DATA")
    folders = [Path(own).expanduser(), cache_folder()] if own else [cache_folder()]
    return next((folder / file for folder in folders for file in files if (folder / file).is_file()), None)


def fetch(dataset: NamedDataset, fault_of: Callable[[Path], str | None]) -> Path:
    """The data set's file, or the archive that holds it. A download with a fault is not kept."""
    assert dataset.file is not None
    assert dataset.url is not None
    download = str(PurePosixPath(dataset.file).with_name(PurePosixPath(dataset.url).name))
    if found := find(dataset.file, download):
        return found

    import pooch  # Not above, as it is slow to load.

    path = cache_folder() / download
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # Its advice on checksums is for us, not for the user.
    try:
        # pooch renames the file into place only after the downloader has returned.
        downloader = partial(_download, fault_of)
        pooch.retrieve(dataset.url, None, fname=path.name, path=path.parent, downloader=downloader)
    except OSError as error:
        raise DataError(
            f"{dataset.name} could not be downloaded ({_reason(error)}). Get it from {dataset.url} "
            f"and save it as {path}, or as {download} under $CMINIMAX_DATA."
        ) from error
    finally:
        logger.setLevel(level)
    return path


def _download(fault_of: Callable[[Path], str | None], url: str, output: str, owner: object) -> None:
    import pooch

    pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, output, owner)
    with open(output, "rb") as file:
        start = file.read(100).lstrip()
    if not start or start.startswith(b"<"):  # Such as a proxy's sign-in page.
        raise OSError("the server sent a web page or nothing, not the data")
    if fault := fault_of(Path(output)):
        raise OSError(f"the server sent a cut or wrong file: {fault}")


def _reason(error: OSError) -> str:
    """The cause in a few words; the text of an error from ``requests`` is a nest of reprs."""
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code}"
    kind = type(error).__name__
    reasons = {"ChunkedEncodingError": "the download was cut off", "ConnectionError": "no connection"}
    return reasons.get(kind, "no answer in time" if "Timeout" in kind else str(error))
