PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo check test lint

demo: $(BIN)/netdensest
	@$(BIN)/netdensest demo

test: .venv/test-installed
	$(BIN)/python -m compileall -q netdensest
	$(BIN)/python -m netdensest.precompile
	$(BIN)/python -m pytest --numprocesses 4 --dist worksteal

check: lint .venv/test-installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m 'not slow'

lint: .venv/lint-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	npx --yes @biomejs/biome@2.6.12 check --error-on-warnings

$(BIN)/netdensest: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/%-installed: $(BIN)/netdensest
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
