PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
# Installed first, so that pip keeps it. `make run TORCH=torch` takes the newest release.
TORCH ?= torch==2.13.0
# torchvision pins its own torch, so it gets an environment of its own.
VISION ?= torch==2.14.1 torchvision==0.29.1

.PHONY: run test test-vision bench

run: $(VENV)/.installed
	$(VENV)/bin/cminimax fit $(ARGS)

test: $(VENV)/.installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest --numprocesses $(JOBS) --dist loadgroup

test-vision:
	$(MAKE) VENV=.venv-vision TORCH="$(VISION)" .venv-vision/.installed
	.venv-vision/bin/pytest -m vision

bench: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet --editable ".[bench]"
	$(VENV)/bin/python -m benchmarks.speed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet $(TORCH)
	$(VENV)/bin/pip install --quiet --editable ".[dev]"
	touch $@
