# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
OLDEST_DUCKDB := 1.4.0

.PHONY: demo test test-oldest lint figures

demo: .venv/demo
	$(BIN)/cube-duck demo

test: .venv/dev
	$(BIN)/pytest

test-oldest: .venv/dev .venv/duckdb-$(OLDEST_DUCKDB)
	PYTHONPATH=.venv/duckdb-$(OLDEST_DUCKDB) $(BIN)/pytest -m sql

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/dev
	$(BIN)/cube-duck figures $(DATA)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo .venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --constraint constraints.txt --editable '.[$(@F)]'
	touch $@

.venv/duckdb-$(OLDEST_DUCKDB): | $(BIN)/python
	$(INSTALL) --target $@ duckdb==$(OLDEST_DUCKDB)
