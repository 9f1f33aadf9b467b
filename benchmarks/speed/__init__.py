"""One CSVRG step on the native engine against JAX, torch.compile, eager autograd and loops by hand."""

import os

# Before any of the libraries is imported.
os.environ |= {
    "OMP_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": os.environ.get("XLA_FLAGS", "")
    + " --xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}
