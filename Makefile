PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo demo-stream test test-runners lint

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/python pipelines/make_sample.py build/sample.parquet
	$(BIN)/gk-beam stats build/sample.parquet --columns x,y --sigma 25

demo-stream: $(INSTALLED)
	$(BIN)/python -m scripts.demo_stream

test: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.cache/boundscheck $(BIN)/python -m pytest -q tests/sketches/stored

test-runners: $(INSTALLED)
	scripts/fetch_runners.sh
	$(BIN)/python -m pytest -q -m runners tests/services

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
