PYTHON ?= python3
BIN := .venv/bin
STUDIES := tests/studies tests/cli
# Python compiles what it imports, which is a small part of what is installed.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable

.PHONY: demo test test-studies test-docs test-market lint docs tutorial bench stress

.venv/.product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.docs: .venv/.%: .venv/.product
	$(INSTALL) ".[$*]"
	touch $@

demo: .venv/.product
	$(BIN)/vpp-pypsa demo -o out/demo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile --ignore tests/manual $(STUDIES:%=--ignore %)

# Whole co-simulations and command lines, which take seconds each.
test-studies: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(STUDIES)

# The docstrings' examples, the tutorial, the pages' snippets and examples/.
test-docs: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --doctest-modules vpp_pypsa tests/manual

# The market side on the newest PyPSA, with neither pandapower nor cvxpy installed.
test-market:
	$(PYTHON) -m venv .venv-market
	.venv-market/bin/python -m pip install --quiet --upgrade pypsa highspy pytest pytest-xdist
	.venv-market/bin/python -m pytest -q -n 2 --dist loadfile tests/bid tests/market

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# A broken link or anchor is a warning, and so fails the build.
docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs out/site
	@echo "Open out/site/index.html"

tutorial: .venv/.product
	$(BIN)/python docs/notebook.py

bench: .venv/.dev
	$(BIN)/python -m tests.benchmarks

stress: .venv/.dev
	$(BIN)/python -m tests.stress
