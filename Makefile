PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench test-market

.venv/.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: .venv/.ready
	$(BIN)/vpp-pypsa demo -o out/demo

test: .venv/.ready
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.ready
	$(BIN)/python -m tests.benchmarks

# The market side on the newest PyPSA, with neither pandapower nor cvxpy installed.
test-market:
	$(PYTHON) -m venv .venv-market
	.venv-market/bin/python -m pip install --quiet --upgrade pypsa highspy pytest
	.venv-market/bin/python -m pytest -q tests/bid tests/market
