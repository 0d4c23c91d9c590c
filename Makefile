# Each target installs what it needs into $(VENV). Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-long lint hooks docs notebooks verify bench clean

demo: $(VENV)/.installed
	$(BIN)/birthdeath fit --example anoles --model shifts --seed 1 --out demo-output

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m "not slow" $(WORKERS) $(PYTEST_ARGS)

test-slow: $(VENV)/.installed-test-slow
	$(BIN)/python -m pytest -m "slow and not long" $(PYTEST_ARGS)

test-long: $(VENV)/.installed-test
	$(BIN)/python -m pytest -m long $(PYTEST_ARGS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

hooks: $(VENV)/.installed-hooks
	$(BIN)/pre-commit install

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs --doctree-dir build/doctrees . build/site

notebooks: $(VENV)/.installed-notebooks
	$(BIN)/python scripts/run_notebooks.py

verify: test-long
	BIRTHDEATH_ALL_BACKENDS=1 PYTENSOR_FLAGS=gcc__cxxflags=-O3 $(BIN)/python -m pytest -q tests/process/test_reference.py
	$(BIN)/python verification/event_ages.py
	$(BIN)/python verification/event_ages.py --duration 0.1 --weights sharp-shift sharp-mass-extinction
	$(BIN)/python verification/three_events.py
	$(BIN)/python verification/several_events.py
	$(BIN)/python verification/discrete_priors.py
	$(BIN)/python verification/prior_gaps.py
	$(BIN)/python verification/user_models.py
	$(BIN)/python verification/default_fits.py
	$(BIN)/python verification/simulators.py
	$(BIN)/python verification/fossil_grid.py
	$(BIN)/python verification/calibration.py
	$(BIN)/python verification/fossil_trees.py
	$(BIN)/python verification/cladograms.py
	$(BIN)/python verification/clades.py
	$(BIN)/python verification/past_diversity.py
	$(BIN)/python verification/predictive_checks.py
	$(BIN)/python verification/evidence.py
	$(BIN)/python verification/horseshoe.py
	$(BIN)/python verification/scan.py
	$(BIN)/python verification/conversions.py
	$(BIN)/python verification/jax_backend.py

bench: $(VENV)/.installed-test
	$(BIN)/python benchmarks/gradient.py
	$(BIN)/python benchmarks/fossil_gradient.py
	$(BIN)/python benchmarks/cladogram.py
	$(BIN)/python benchmarks/clades.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/simulation.py
	$(BIN)/python benchmarks/report.py
	$(BIN)/python benchmarks/many_trees.py
	$(BIN)/python benchmarks/waits.py
	$(BIN)/python benchmarks/table.py

clean:
	rm -rf $(VENV) build dist demo-output

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.installed
