PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tested versions need Python 3.11. On 3.10, pip chooses within the ranges of pyproject.toml.
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info >= (3, 11)))')

# One more than there are cores, since a test that flies in real time leaves its core idle.
WORKERS ?= $(shell $(PYTHON) -c 'import os; print(min(os.cpu_count() + 1, 4))')

.PHONY: demo test lint docs pictures bench gpu

demo: $(VENV)/.installed
	$(BIN)/compaware fly

# The tests start many interpreters. Without bytecode, which containers often turn off, each would compile the source.
test: $(VENV)/.installed-dev
	$(BIN)/python -c "from gpytorch_compaware import compiled; compiled.warm_up()"  # once, not in every worker
	OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses $(WORKERS) --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

pictures: $(VENV)/.installed-dev
	$(BIN)/python -m docs.pictures

# For example: make bench BENCHMARKS=streaming OPTIONS="--device cuda --dtype float32"
BENCHMARKS ?= streaming inference threads realtime cone_solvers control_loop drop_in mpc regions
bench: $(VENV)/.installed
	@for name in $(BENCHMARKS); do printf '## %s\n\n' $$name; $(BIN)/python -m benchmarks.$$name $(OPTIONS) || exit; done

# This installs nothing, so that it uses the torch that sees the GPU: that of .venv if there is one, or else $(PYTHON)'s.
gpu:
	PYTHONPATH=.:control:flight:$$PYTHONPATH $(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install $(PINS) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install $(PINS) --editable '.[dev,mocap,cluster,ros,rotorpy,casadi,sklearn,gymnasium]'
	touch $@ $(VENV)/.installed
