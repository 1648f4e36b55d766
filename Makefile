PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all coverage lint docs site tables census studies benchmarks

demo: $(VENV)/.has-plot
	$(BIN)/python -c "import ivotr; print(ivotr.fit('y ~ age+educ | kids3 | samesex', data=ivotr.datasets.angrist_evans()).summary())"

# Two workers fill two cores, so threads inside them would only compete.
test test-all coverage: export OMP_NUM_THREADS = 1
test test-all coverage: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-all: $(VENV)/.has-test
	IVOTR_EXAMPLES=100 $(BIN)/python -m pytest -q -n 2 --dist worksteal --all tests tests/monte_carlo/test_rates.py

# The same tests, slower, with the lines and branches that they miss.
coverage: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --cov --cov-report=term --cov-report=xml

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the examples in the README, docs/ and vignettes/, and writes their output back.
docs: $(VENV)/.has-test
	$(BIN)/python vignettes/rebuild.py

# Builds the manual into build/site. Any warning is an error.
site: $(VENV)/.has-site
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx -q -W --keep-going -c docs/site -d build/doctrees . build/site

tables: $(VENV)/.has-plot
	$(BIN)/python -m ivotr.simulation tables --jobs 2 --page docs/paper-tables.md

census: $(VENV)/.has-plot
	$(BIN)/python -m ivotr.simulation census --jobs 2 $(if $(CENSUS),--file $(CENSUS) --page docs/paper-tables.md)

studies: $(VENV)/.has-test
	$(BIN)/python benchmarks/combinations.py --jobs 2
	$(BIN)/python benchmarks/combinations.py --jobs 2 --arms
	$(BIN)/python benchmarks/studies.py --jobs 2 $(if $(CENSUS),--census $(CENSUS))

benchmarks: $(VENV)/.has-peers
	$(BIN)/python benchmarks/speed.py $(if $(CENSUS),--census $(CENSUS)) $(if $(STUDIES),--studies $(STUDIES))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: setup.cfg pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" $(if $(CONSTRAINTS),-c $(CONSTRAINTS))
	touch $@
