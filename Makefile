PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test soak fuzz bench plot

demo: .venv/.runtime
	$(BIN)/busmgr demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto --dist worksteal

soak: .venv/.dev
	$(BIN)/python -m tests.campaign

fuzz: .venv/.fuzz
	for target in decoders exchanges osdp_link captures layouts cards ndef configs; do \
		$(BIN)/python -m tests.fuzz $$target .fuzz/$$target -artifact_prefix=.fuzz/ -max_total_time=120 || exit; \
	done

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
