PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test soak bench plot

demo: .venv/.runtime
	$(BIN)/busmgr demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

soak: .venv/.dev
	$(BIN)/python -m tests.campaign

bench: .venv/.bench
	$(BIN)/python -m tests.benchmarks

plot: .venv/.bench
	$(BIN)/python -m tests.benchmarks.sizing

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
