PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests fill every core already, so further threads for linear algebra would only wait on one another.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: run test end-to-end monte-carlo together lowest lint bench

run: $(VENV)/.run
	$(BIN)/studyrunner run study=demo_sensitivity

test: $(VENV)/.test
	$(PYTEST) -m "not end_to_end and not monte_carlo"

end-to-end: $(VENV)/.test
	$(PYTEST) -m end_to_end

monte-carlo: $(VENV)/.test
	$(PYTEST) -m monte_carlo

together: $(VENV)/.run
	for name in hajek ipw doubly_robust contextual regression additive; do $(BIN)/studyrunner plugins check estimator $$name --pairs || exit 1; done

lowest:
	$(PYTHON) .ci/lowest.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.run
	$(BIN)/python benchmarks/run.py $(if $(DATA),--data "$(DATA)")

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
# From the folder above, Python would take a clone called studyrunner for the package, unless a path leads to it.
	mkdir -p $(VENV)/checkout && ln -sfn "$(CURDIR)/studyrunner" $(VENV)/checkout/studyrunner
	cd $(VENV) && for site in lib/python*/site-packages; do echo "$$PWD/checkout" > $$site/checkout.pth; done
	$(BIN)/python -m compileall -q studyrunner plugins
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.run
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
