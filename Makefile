PYTHON ?= python3
BIN := .venv/bin
STUDIES := tests/studies tests/cli
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
# Quicker than pip's own step: it uses all cores, and skips the libraries' tests. Without it, each
# process starts ten seconds later where PYTHONDONTWRITEBYTECODE is set, as in many containers.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib vpp_pypsa

.PHONY: demo test test-studies test-docs test-market lint docs tutorial bench stress

.venv/.product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	-$(COMPILE)
	touch $@

.venv/.dev .venv/.docs: .venv/.%: .venv/.product
	$(INSTALL) ".[$*]"
	-$(COMPILE)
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
