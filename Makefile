# Each target builds .venv by itself. It needs only Python 3.10 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet $(PIP_FLAGS)
UV := $(BIN)/python -m uv

# Install the project into a Python, with an extra. uv takes minutes less than pip, but doesn't read
# pip's settings, so pip takes over behind a mirror that only those name.
install_project = $(UV) pip install --quiet --python $(1) --editable ".[$(2)]" \
	|| $(1) -m pip install --quiet $(PIP_FLAGS) --editable ".[$(2)]"

# On Linux, PyPI's torch brings gigabytes of CUDA. Elsewhere it has none, and no one version has a
# wheel for every Mac.
ifeq ($(shell uname -s),Linux)
CPU_TORCH := torch==2.13.0+cpu
install_torch = $(1) $(CPU_TORCH) 2>/dev/null \
	|| $(1) $(CPU_TORCH) --index-url https://download.pytorch.org/whl/cpu
else
install_torch = $(1) torch
endif

.PHONY: demo test quick lint docs wheel lowest pythons

demo: .venv/.core
	$(BIN)/cascade-gym compare

test: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal --durations=15

# Mark a test with `@pytest.mark.slow` if it takes more than a second or two.
quick: .venv/.dev
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not slow"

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

# The lowest versions that pyproject.toml declares have wheels only for Python 3.10 to 3.12.
# They use what newer libraries deprecate. `make lowest LOWEST_TESTS=tests` runs every test.
LOWEST := build/lowest/bin/python
LOWEST_TESTS ?= tests/cli tests/reports tests/wrappers tests/envs/test_gymnasium_tools.py \
	tests/envs/test_vector_env.py \
	tests/data/test_ratings_files.py tests/experiments/test_compare.py tests/experiments/test_tune.py \
	tests/released/test_first_release.py tests/experiments/execution/test_cluster.py \
	tests/experiments/specs/test_sb3_classes.py tests/agents/test_check.py \
	tests/agents/test_compiled.py tests/agents/test_operations.py \
	tests/test_kernel_cache.py tests/test_numba_internals.py
lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(LOWEST) -m pip install --quiet uv hypothesis pytest
	$(call install_torch,$(LOWEST) -m pip install --quiet --no-compile)
	$(LOWEST) -m uv pip install --python $(LOWEST) --resolution lowest-direct \
		--reinstall-package jinja2 --reinstall-package filelock --editable ".[sb3,cluster,tune]"
	$(LOWEST) -m pytest -W ignore::DeprecationWarning $(LOWEST_TESTS)

# The oldest and the newest Python that we support, without torch. For others, say PYTHONS="3.12 3.14".
PYTHONS ?= 3.10 3.15
pythons: $(PYTHONS:%=python-%)

python-%: build/python-%/.installed
	build/python-$*/bin/python -m pytest -n auto --dist worksteal -m "not slow"
	build/python-$*/bin/python -m pytest -n auto --dist worksteal tests/manual/test_readme.py

# Each Python comes from conda-forge if micromamba is installed. Otherwise uv finds or fetches it.
.PRECIOUS: build/python-%/.installed
build/python-%/.installed: pyproject.toml .venv/.uv
	rm -rf $(@D)
	if command -v micromamba >/dev/null; then \
		micromamba create --yes --quiet --prefix "$(CURDIR)/$(@D)" --channel conda-forge python=$* pip; \
	else $(UV) venv --quiet --seed --python $* $(@D); fi
	$(call install_project,$(@D)/bin/python,test)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.uv: | $(BIN)/python
	$(INSTALL) uv
	touch $@

# torch goes first, or SB3 would choose the build.
.venv/.dev: pyproject.toml .venv/.uv
	$(call install_torch,$(INSTALL))
	$(call install_project,$(BIN)/python,dev)
	touch $@ .venv/.core
