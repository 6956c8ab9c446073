# Each target but test-gpu sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Threads that spin while they wait would slow the other test process down.
PYTEST := OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses 2 --dist worksteal
OLDEST_DUCKDB := 1.4.0
OLDEST := .venv/duckdb-$(OLDEST_DUCKDB)
export CUBE_DUCK_TPC := $(CURDIR)/.venv

.PHONY: demo test test-oldest test-tools test-gpu lint figures

demo: .venv/demo
	$(BIN)/cube-duck demo

test: .venv/dev .venv/tpch.json
	$(PYTEST)

test-oldest: .venv/dev .venv/tpch.json
	PYTHONPATH=$(CURDIR)/$(OLDEST) $(PYTEST) -m sql

test-tools: .venv/dev .venv/tools
	CUBE_DUCK_TOOLS=$(CURDIR)/.venv/clients $(PYTEST) tests/api/test_tools.py

# It installs nothing, since a machine with a GPU often has no network.
test-gpu:
	PYTHONPATH=$(CURDIR):$$PYTHONPATH $(or $(wildcard $(BIN)/python),$(PYTHON)) tests/gpu_check.py $(DEVICE)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/dev .venv/tpch.json .venv/tpcds.json
	$(BIN)/cube-duck figures $(DATA) $(addprefix --only ,$(ONLY))

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The demo takes any torch that pyproject.toml allows, where the pinned one has no wheel.
.venv/demo: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --constraint constraints.txt --editable '.[demo]' || $(INSTALL) --editable '.[demo]'
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	touch $@

# In a folder of their own, since dbt needs older releases of packages that mypy uses.
.venv/tools: tests/tools.txt | $(BIN)/python
	$(INSTALL) --upgrade --no-compile --target .venv/clients --requirement $<
	touch $@

# The oldest supported DuckDB. Its extensions also have the queries of TPC-H and TPC-DS.
.venv/tpch.json .venv/tpcds.json: | $(BIN)/python
	$(INSTALL) --upgrade --target $(OLDEST) \
		duckdb==$(OLDEST_DUCKDB) duckdb-extension-$(basename $(@F))==$(OLDEST_DUCKDB)
	PYTHONPATH=$(OLDEST) $(BIN)/python tests/fixtures/extract_tpc.py $@
