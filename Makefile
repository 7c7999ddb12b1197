# Each target builds .venv by itself. It needs only Python 3.10 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet $(PIP_FLAGS)

.PHONY: demo test lint docs wheel

demo: .venv/.core
	$(BIN)/cascade-gym compare

test: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# It has an environment of its own, so that it can run while .venv is being filled.
wheel:
	rm -rf dist
	$(PYTHON) -m venv build/venv
	build/venv/bin/python -m pip install --quiet build
	build/venv/bin/python -m build --quiet
	build/venv/bin/python tests/try_wheel.py dist/*.whl

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

# torch goes first and pinned: left to SB3, pip picks a build with gigabytes of CUDA.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/.core
