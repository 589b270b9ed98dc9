name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    container: python:3.14-bookworm # .ci/run installs Debian's packages.
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - run: bash .ci/run

  desktop:
    strategy:
      fail-fast: false
      matrix:
        include:
          - os: macos-latest
          - os: windows-latest
            also-ignore: --ignore=tests/cli/test_run.py # It sends POSIX signals.
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version-file: .python-version
      - run: pip install --prefer-binary -e ".[test]"
      - run: scene-unmix demo
      # The deployment files and the stand-in for a GPU need Linux. Without CI, a missing tool skips its test.
      - run: >-
          env -u CI pytest -n 2 --dist worksteal --nbmake -m ""
          --ignore=tests/deploy --ignore=tests/solver/engines ${{ matrix.also-ignore }}
      - run: pytest tests/solver/engines/test_common.py -k "not stand-in"
