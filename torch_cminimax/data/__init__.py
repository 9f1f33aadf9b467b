"""Read files and named data sets, and encode their rows as tensors.

``read`` gives the rows as they are. An ``Encoding``, fitted on the training rows, turns them and any later
file into tensors, and turns predictions back into the file's own labels::

    from torch_cminimax.data import Encoding, read

    table = read("loans.csv")  # or a name from DATASETS, such as "adult"
    encoding = Encoding.fit(table[:1000], task="binary", target="approved", protected="sex")
    print(encoding)

    rows = encoding.encode(table)  # rows.features, rows.target, rows.protected
    ...
    applicants = encoding.encode(read("applicants.csv"), targets=False)
    print(encoding.decode(model(applicants.features)))

Bad input of any kind raises ``DataError``.

Attributes:
    DATASETS: The data sets that ``read`` knows, as a mapping from their names to ``NamedDataset``.
    DEFAULT_DATASET: The name of the set that the command line takes when it is given none.
"""

from torch_cminimax._former_paths import keep_former_paths
from torch_cminimax.data._datasets.catalog import DATASETS, DEFAULT_DATASET, NamedDataset
from torch_cminimax.data._encoding.encoded import Encoded
from torch_cminimax.data._encoding.encoding import Encoding
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._read import read
from torch_cminimax.data._table import Table

__all__ = ["DATASETS", "DEFAULT_DATASET", "DataError", "Encoded", "Encoding", "NamedDataset", "Table", "read"]

keep_former_paths(__name__)  # Release 0.2.0 had no folders here.
