PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
DEVICE ?= cuda
# Installed first, so that pip keeps it. `make run TORCH=torch` takes the newest release.
TORCH ?= torch==2.13.0
NEWEST_PYTHON ?= 3.14

# Tests start many processes, each of which would otherwise compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-data test-pretrained test-oldest test-kernels test-newest test-gpu docs bench bench-tiny

run: $(VENV)/.installed
	$(VENV)/bin/cminimax fit $(or $(ARGS),--config configs/diabetes.yaml)

test: $(VENV)/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses $(JOBS) --dist loadgroup

test-data: $(VENV)/.installed
	@test -d "$$CMINIMAX_DATA" || { echo "Set CMINIMAX_DATA to the folder of the data sets (docs/files.md)."; exit 1; }
	$(VENV)/bin/pytest --numprocesses $(JOBS) --dist loadgroup -m real_data

test-pretrained: $(VENV)/.with-text
	$(VENV)/bin/pytest -m pretrained tests/test_manual.py

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest --numprocesses $(JOBS) --dist loadgroup

# On x86 Linux the oldest torch is a CUDA build, with Triton. No GPU is needed.
test-kernels: .venv-oldest/.installed
	.venv-oldest/bin/pytest tests/devices/kernels.py

test-newest: .venv-newest/.installed
	.venv-newest/bin/python -c "import sys, torch; print('Python', sys.version.split()[0], 'torch', torch.__version__)"
	.venv-newest/bin/pytest --numprocesses $(JOBS) --dist loadgroup tests/engine tests/optim/test_draws.py tests/cli

test-gpu: $(VENV)/.installed
	CMINIMAX_TEST_DEVICE=$(DEVICE) $(VENV)/bin/pytest tests/devices/on_device.py
	$(VENV)/bin/python -m benchmarks.devices --device $(DEVICE)

docs: $(VENV)/.with-docs
	$(VENV)/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

# `make bench NAME=fairness ARGS=table` runs another one; docs/benchmarks names them all.
bench: $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks.$(or $(NAME),speed) $(ARGS)

bench-tiny: $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks --tiny

$(VENV)/.with-%: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[$*]"
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet $(TORCH)
	$(VENV)/bin/pip install --quiet --editable ".[dev]"
	touch $@

# Every dependency at its lower bound. torchvision pins its torch, so it is tested here alone.
.venv-oldest/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/constraints.txt --editable ".[dev,vision]"
	touch $@

# The newest Python, from the PATH or else from conda-forge, with the newest release of every dependency.
.venv-newest/.installed: pyproject.toml
	rm -rf .venv-newest
	if python$(NEWEST_PYTHON) -c "import ensurepip" 2>/dev/null; then \
	  python$(NEWEST_PYTHON) -m venv .venv-newest; \
	elif command -v micromamba >/dev/null; then \
	  micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-newest" \
	    --override-channels --channel conda-forge python=$(NEWEST_PYTHON) pip; \
	else \
	  echo "Install python$(NEWEST_PYTHON) or micromamba."; exit 1; \
	fi
	.venv-newest/bin/python -m pip install --quiet --no-cache-dir --editable ".[dev]"
	touch $@
