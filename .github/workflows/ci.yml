name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    name: ${{ matrix.name }}, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: oldest libraries
            python: "3.10"
            constraints: .ci/oldest.txt
            tests_only: "1"
          - name: newest libraries
            python: "3.15"
            tests_only: "1"
          - name: lint, site and coverage
            python: "3.11"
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
          TESTS_ONLY: ${{ matrix.tests_only }}
      - uses: actions/upload-artifact@v4
        if: matrix.coverage
        with:
          name: site-and-coverage
          path: |
            build/site
            coverage.xml
