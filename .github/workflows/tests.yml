name: Tests
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
defaults:
  run:
    shell: bash
jobs:
  # Tests that need the public data or another program skip here; .ci/run has them all.
  systems:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    env:
      CI: "false"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install ".[all]"
      - run: coverblip demo "$RUNNER_TEMP/demo"
      - run: python -m pip install --editable ".[test]"
      # The tests of faults and of deployments use Linux's signals, namespaces and /proc.
      - if: runner.os == 'Linux'
        run: python -m pytest --numprocesses 2
      - if: runner.os != 'Linux'
        run: python -m pytest --numprocesses 2 --ignore tests/faults --ignore tests/deploy
  bounds:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      CI: "false"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install uv
      - run: .ci/platforms
      - run: .ci/lowest
