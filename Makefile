# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard kernels/*)

# The extra that suits the driver and the oldest GPU, if there is one. CUDA 13 begins with Turing.
GPU_EXTRA ?= $(shell \
  cuda=$$(nvidia-smi 2>/dev/null | sed -n 's/.*CUDA[A-Z ]* Version: *\([0-9][0-9]*\).*/\1/p'); \
  gpu=$$(nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null | tr -cd '0-9\n' | sort -n | head -1); \
  if [ "$${cuda:-0}" -ge 13 ] && [ "$${gpu:-0}" -ge 75 ]; then echo cuda13; \
  elif [ "$${cuda:-0}" -ge 12 ]; then echo cuda12; fi)
WITH_GPU := $(addprefix $(VENV)/installed-,$(GPU_EXTRA))

.PHONY: demo test lint bench counts gpu-report gpu-coverage clean

demo: $(VENV)/installed-examples $(WITH_GPU)
	$(BIN)/python examples/denoise.py

test: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --stand-in $(PYTEST_ARGS)

gpu-report: $(VENV)/installed-test $(WITH_GPU)
	$(BIN)/python -m tests.cuda.report $(REPORT_ARGS)

gpu-coverage: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.cuda.coverage_check

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A missed target is reported. Only a wrong result fails.
bench: $(VENV)/installed-bench
	$(BIN)/python -m pytest bench $(PYTEST_ARGS); status=$$?; \
	$(BIN)/python -m bench.report bench/results; exit $$status

counts: $(VENV)/installed-bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.counts $(COUNTS_ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info trgpu/_backends/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The install is editable, and compiles the kernels in place.
$(VENV)/installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
