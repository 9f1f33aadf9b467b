"""Every address here is that of a server or a closed port on loopback."""

import bz2
import gc
import gzip
import hashlib
import io
import re
import socket
import struct
import sys
import threading
import zipfile
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from torch_cminimax.data import DATASETS, DataError, Encoding, _read, read
from torch_cminimax.data._datasets import catalog

ROWS = b"+1 1:2\n-1 2:3\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.server.files.get(self.path.lstrip("/"))
        if body is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(body) + self.server.bytes_withheld))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(cache, monkeypatch):
    """A server of `server.files`, at which all named sets now point."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.bytes_withheld = {}, 0
        server.url = f"http://127.0.0.1:{server.server_port}"

        def lookup(name):
            found = DATASETS[name]
            return replace(found, url=found.url and f"{server.url}/{found.url.split('/')[-1]}")

        monkeypatch.setattr(_read, "lookup", lookup)
        monkeypatch.setattr(catalog, "SHAPES", {"w8a": (2, 2), "adult": (2, 14)})
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def idx(shape, values):
    return gzip.compress(struct.pack(f">{len(shape) + 1}i", 0x800 + len(shape), *shape) + bytes(values))


MNIST_FILES = {
    f"{split}-{kind}-ubyte.gz": content
    for split in ("train", "t10k")
    for kind, content in (
        ("images-idx3", idx((2, 1, 2), [0, 255, 255, 0])),
        ("labels-idx1", idx((2,), [7, 3])),
    )
}


def assert_is_tiny_mnist(table):
    assert Encoding.fit(table, task="multiclass").encode(table).features.tolist() == [[0, 1], [1, 0]]
    assert table.cells("label") == ["7", "3"]


def test_a_download_is_cached_and_credited(server, cache):
    server.files["w8a"] = ROWS
    assert "data by Platt" in read("w8a").notes
    server.files.clear()
    assert read("w8a").cells("label") == ["+1", "-1"]
    assert (cache / "libsvm/w8a").read_bytes() == ROWS


def test_the_users_folder_comes_before_the_cache(server, tmp_path, monkeypatch):
    server.files["w8a"] = ROWS
    read("w8a")
    (tmp_path / "libsvm").mkdir()
    (tmp_path / "libsvm/w8a").write_bytes(ROWS * 2)
    monkeypatch.setenv("CMINIMAX_DATA", str(tmp_path))
    assert len(read("w8a")) == 4


def test_each_set_takes_its_own_member_of_an_archive(server):
    row = "1, a, 2, b, 3, c, d, e, White, Male, 4, 5, 6, f, >50K\n"
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        writer.writestr("adult.data", row * 2)
        writer.writestr("adult.test", row * 3)
    server.files["adult.zip"] = archive.getvalue()
    assert (read("adult").cells("sex"), len(read("adult.test"))) == (["Male", "Male"], 3)


@pytest.mark.parametrize(
    ("body", "withheld", "reason"),
    [
        (None, 0, "answered 404"),
        (ROWS, 100, "cut off"),
        (b"<html>Sign in</html>", 0, "a web page"),
        (b"+1 1:2\n", 0, "it has 1 row, not 2"),
        (b"+1 1:2\n-1 3:3\n", 0, "it has 3 features, not 2"),
        (bz2.compress(ROWS)[:-8], 0, "wrong file: the download"),
    ],
    ids=["absent", "cut off", "a page", "too short", "too wide", "a cut archive"],
)
def test_a_failed_download_leaves_nothing_and_can_be_retried(server, cache, body, withheld, reason):
    server.files["w8a"], server.bytes_withheld = body, withheld
    with pytest.raises(DataError, match=reason):
        read("w8a")
    assert not list((cache / "libsvm").iterdir())
    server.files["w8a"], server.bytes_withheld = ROWS, 0
    assert len(read("w8a")) == 2


@pytest.mark.parametrize("dataset", [found for found in DATASETS.values() if found.url], ids=lambda d: d.name)
def test_a_copy_of_the_real_file_has_the_published_shape(dataset, real_data):
    assert catalog.SHAPES[dataset.name]
    assert _read._fault_of_download(dataset, None, real_data(dataset.file)) is None


def test_offline_the_error_gives_the_address_and_the_place(server, cache):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        server.url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        advice = f"Get it from {server.url}/protein.bz2 and save it as {cache / 'libsvm/protein.bz2'}"
        with pytest.raises(DataError, match=re.escape(advice)):
            read("protein")


def test_mnist_needs_its_files_or_torchvision(cache, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision.datasets", None)
    with pytest.raises(DataError, match=r"torch-cminimax\[vision\]"):
        read("mnist")
    (cache / "mnist").mkdir(parents=True)
    for name, content in MNIST_FILES.items():
        (cache / "mnist" / name).write_bytes(content)
    assert_is_tiny_mnist(read("mnist"))


@pytest.mark.vision
# torchvision leaves the socket of a 404 open.
@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")
def test_mnist_comes_through_torchvision(server, monkeypatch):
    mnist = pytest.importorskip("torchvision.datasets").MNIST
    monkeypatch.setattr(mnist, "mirrors", [f"{server.url}/"])
    checksums = [(name, hashlib.md5(content).hexdigest()) for name, content in MNIST_FILES.items()]
    monkeypatch.setattr(mnist, "resources", checksums)
    with pytest.raises(DataError, match=server.url):
        read("mnist")
    server.files = MNIST_FILES
    assert_is_tiny_mnist(read("mnist"))
    assert_is_tiny_mnist(read("mnist-train"))
    gc.collect()  # While that socket's warning is still ignored.
