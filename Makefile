PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := $(VENV)/.core
INSTALLED := $(VENV)/.installed
FLOORS := .cache/floors
MODELS := .cache/models
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q

.PHONY: demo demo-stream test test-slow test-floors test-models test-runners lint

$(CORE): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $(CORE) $@

# Each core dependency at the lowest version that pyproject.toml allows, and no extra.
$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\([^"]*\)".*/\1==\2/p' pyproject.toml > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python -m pip install --quiet --requirement $(FLOORS)/pins.txt --editable . pytest pytest-xdist
	touch $@

# PyTorch takes gigabytes, so it stays out of the environment for everyday work.
$(MODELS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(MODELS)
	$(MODELS)/bin/python -m pip install --quiet --no-compile --editable '.[text,transformers]' pytest
	touch $@

demo: $(CORE)
	$(BIN)/python pipelines/make_sample.py build/sample.parquet
	$(BIN)/gk-beam stats build/sample.parquet --columns x,y --sigma 25

demo-stream: $(CORE)
	$(BIN)/python -m pip install --quiet --editable '.[gcp]'
	$(BIN)/python -m scripts.demo_stream

test: $(INSTALLED)
	$(PYTEST) -n 2

test-slow: $(INSTALLED)
	$(PYTEST) -n 2 -m slow
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.cache/boundscheck $(PYTEST) tests/sketches/stored

test-floors: $(FLOORS)/.installed
	OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=$(FLOORS)/kernels $(FLOORS)/bin/python -m pytest -q -n 2 @tests/floors.txt

test-models: $(MODELS)/.installed
	$(MODELS)/bin/python -m pytest -q -m models tests/models

test-runners: $(INSTALLED)
	scripts/fetch_runners.sh
	$(BIN)/python -m pytest -q -m runners tests/services

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
