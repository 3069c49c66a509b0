PYTHON ?= python3
BIN := .venv/bin
# The package allows a range of torch; these targets pin the one that the figures were made with.
TORCH := torch==2.13.0

.PHONY: demo test lint

demo: .venv/.demo
	$(BIN)/torch-brs demo

# Two test processes with one thread each; the tests that are about threads set their own.
test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -q

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
