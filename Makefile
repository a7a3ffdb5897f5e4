# Each target sets up .venv as far as it needs, from the versions pinned in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run ui test lint bench nuts-answers constraints

run: .venv/installed
	$(BIN)/surveil run data/demo

ui: .venv/installed
	$(BIN)/surveil ui data/demo

# Test files run side by side, so each keeps to one thread. The third worker fills the others' waits.
test: export NUMBA_NUM_THREADS = 1
test: export POLARS_MAX_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test: export SURVEIL_OLD_DUCKDB = $(CURDIR)/.venv/duckdb-1
test: .venv/installed-test .venv/duckdb-1
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder $(TESTS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-all
	$(BIN)/python -m surveillance_platform_tests.benchmarks $(BENCH)

# What the tests hold the samplers against.
nuts-answers: .venv/installed-all
	$(BIN)/python -m surveillance_platform_tests.analysis.fits.nuts_cases

# Pin the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear .venv
	$(INSTALL) --editable ".[test,lint,bench,ci]"
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("Needs Python 3.11 to 3.14: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; this takes a minute or two."
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --constraint constraints.txt --editable ".[$*]"
	@touch $@

# Every extra, in one pass.
.venv/installed-all: .venv/installed
	$(INSTALL) --constraint constraints.txt --editable ".[test,lint,bench]"
	@touch $@ .venv/installed-test .venv/installed-lint

# An old client, to test that it opens the published tables.
.venv/duckdb-1: | $(BIN)/python
	$(INSTALL) --no-deps --target $@ "duckdb==1.2.2"

# The commands on a Windows Python under Wine, which is built once in SURVEIL_WINE_CACHE. Not part of CI.
.PHONY: wine
wine: .venv/installed-test
	$(BIN)/python -m surveillance_platform_tests.windows.environment
	$(BIN)/pytest surveillance_platform_tests/windows/check_commands.py $(TESTS)
