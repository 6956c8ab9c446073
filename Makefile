# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
OLDEST_DUCKDB := 1.4.0
OLDEST := .venv/duckdb-$(OLDEST_DUCKDB)
export CUBE_DUCK_TPCH := $(CURDIR)/.venv/tpch.json

.PHONY: demo test test-oldest lint figures

demo: .venv/demo
	$(BIN)/cube-duck demo

test: .venv/dev .venv/tpch.json
	$(BIN)/pytest

test-oldest: .venv/dev .venv/tpch.json
	PYTHONPATH=$(CURDIR)/$(OLDEST) $(BIN)/pytest -m sql

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/dev .venv/tpch.json
	$(BIN)/cube-duck figures $(DATA) $(addprefix --only ,$(ONLY))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo .venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --constraint constraints.txt --editable '.[$(@F)]'
	touch $@

# The oldest supported DuckDB. Its tpch extension also has the text of the TPC-H queries.
.venv/tpch.json: | $(BIN)/python
	$(INSTALL) --upgrade --target $(OLDEST) \
		duckdb==$(OLDEST_DUCKDB) duckdb-extension-tpch==$(OLDEST_DUCKDB)
	PYTHONPATH=$(OLDEST) $(BIN)/python tests/fixtures/extract_tpch_queries.py $@
