PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PAPERS := weibull3-a weibull3-b epq-ramp log-gamma-ramp two-warehouse-a two-warehouse-b trade-credit-a trade-credit-b

.PHONY: run test test-slow lint docs

run: $(VENV)/.has-base
	@$(BIN)/perishopt compare $(PAPERS)
	@echo 'Try: $(BIN)/perishopt solve two-warehouse-b --report report.html'
	@echo '     $(BIN)/perishopt audit weibull3'
	@echo '     $(BIN)/perishopt plan three-items --capacity 25'

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto -m 'not slow'

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy -p perishopt

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "perishopt needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	@$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	@echo 'Installing into $(VENV)...' >&2
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(if $(filter base,$*),,[$*])'
	@touch $@
