PYTHON ?= python3
VENV ?= .venv
# A file of version constraints for pip, if any.
PINS ?=
BIN := $(VENV)/bin
READY := $(VENV)/.installed
# Python compiles and keeps the modules that are used, which is quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint bench

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile $(if $(PINS),--constraint $(PINS)) --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/python examples/pendulum.py

test: $(READY)
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile

test-slow: $(READY)
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(READY)
	$(BIN)/python -m benchmarks
