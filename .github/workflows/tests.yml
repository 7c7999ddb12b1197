name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # Mondays. A library's new release may break us with no change of ours.
  workflow_dispatch:

permissions:
  contents: read

jobs:
  platforms:
    name: Python ${{ matrix.python }} on ${{ matrix.os }}
    if: github.event_name != 'schedule'
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.10", "3.15"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --editable ".[test]"
      - run: python -m pytest -n auto --dist worksteal

  with-torch:
    name: Lint, the wheel, and every test with torch
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint wheel test

  newest-dependencies:
    name: The newest dependencies
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.x"
      - run: python -m pip install --upgrade --upgrade-strategy eager --editable ".[test]"
      # The class compiler is built on numba's private parts, so try its release candidates too.
      - run: python -m pip install --upgrade --pre numba
      - run: python -m pip list
      - run: python -m pytest -n auto --dist worksteal
