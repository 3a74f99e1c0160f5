# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml setup.py $(wildcard kernels/*)

.PHONY: demo test lint bench counts clean

demo: $(VENV)/installed-examples
	$(BIN)/python examples/denoise.py

test: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --stand-in $(PYTEST_ARGS)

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
