name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    name: ${{ matrix.libraries }} libraries, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - libraries: oldest
            python: "3.10"
            constraints: .ci/oldest.txt
          - libraries: newest
            python: "3.13"
            coverage: "1"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run
        env:
          CONSTRAINTS: ${{ matrix.constraints }}
          COVERAGE: ${{ matrix.coverage }}
      - uses: actions/upload-artifact@v4
        if: matrix.libraries == 'newest'
        with:
          name: site-and-coverage
          path: |
            build/site
            coverage.xml
