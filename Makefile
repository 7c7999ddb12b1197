# Each target builds .venv by itself. It needs only Python 3.10 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet $(PIP_FLAGS)

# On Linux, PyPI's torch brings gigabytes of CUDA. Elsewhere it has none, and no one version has a
# wheel for every Mac.
ifeq ($(shell uname -s),Linux)
CPU_TORCH := torch==2.13.0+cpu
INSTALL_TORCH = $(INSTALL) $(CPU_TORCH) 2>/dev/null \
	|| $(INSTALL) $(CPU_TORCH) --index-url https://download.pytorch.org/whl/cpu
else
INSTALL_TORCH = $(INSTALL) torch
endif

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

# torch goes first, or SB3 would choose the build.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL_TORCH)
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/.core
