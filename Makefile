# Each target builds .venv by itself. It needs only Python 3.10 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs wheel

demo: .venv/.core
	$(BIN)/cascade-gym compare

test: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

wheel: .venv/.dev
	rm -rf dist
	$(BIN)/python -m build --quiet
	$(BIN)/python tests/try_wheel.py dist/*.whl

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# torch goes first and pinned: left to SB3, pip picks a build with gigabytes of CUDA.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet torch==2.13.0
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.core
