# Each target builds the environment it needs. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
DEV := .venv
DEMO := .venv-demo
LOWEST := .venv-lowest
INPUTS := pyproject.toml requirements/constraints.txt
PIP := -m pip install --quiet --disable-pip-version-check
INSTALL := $(PIP) -c requirements/constraints.txt

# On a busy machine, the boosters' spinning OpenMP threads make training many times slower.
export OMP_WAIT_POLICY ?= passive

.PHONY: demo test test-lowest lint docs bench clean

demo: $(DEMO)/.installed
	$(DEMO)/bin/python examples/rank_diamonds.py
	$(DEMO)/bin/python examples/distillation_audit.py --quick
	$(DEMO)/bin/python examples/top_diamonds.py

test: $(DEV)/.installed
	$(DEV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 $(ARGS)

# Old releases call what their own, newer dependencies have since deprecated.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest --numprocesses auto --maxprocesses 4 -W ignore::DeprecationWarning $(ARGS)

docs: $(DEV)/.installed
	NO_MKDOCS_2_WARNING=1 $(DEV)/bin/mkdocs build --strict

lint: $(DEV)/.installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

bench: $(DEV)/.installed
	$(DEV)/bin/python benchmarks/length.py
	$(DEV)/bin/python benchmarks/speed.py

clean:
	rm -rf $(DEV) $(DEMO) $(LOWEST) output dist site

$(DEMO)/.installed: $(INPUTS) requirements/demo.txt
	@echo "Installing this package, LightGBM, XGBoost, Matplotlib, plotnine (for its diamonds data)"
	@echo "and their dependencies into $(DEMO)/. This happens once, and can take a few minutes."
	$(PYTHON) -m venv $(DEMO)
	$(DEMO)/bin/python $(INSTALL) -r requirements/demo.txt
	touch $@

$(DEV)/.installed: $(INPUTS) requirements/demo.txt requirements/test.txt requirements/dev.txt
	@echo "Installing every supported framework, PyTorch included, and the test and docs tools into $(DEV)/."
	@echo "This happens once, and can take several minutes."
	$(PYTHON) -m venv $(DEV)
	$(DEV)/bin/python $(INSTALL) -r requirements/dev.txt
	touch $@

$(LOWEST)/.installed: pyproject.toml requirements/demo.txt requirements/test.txt requirements/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python $(PIP) 'pip>=24'  # Older ones cannot resolve these versions' extras.
	$(LOWEST)/bin/python requirements/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python $(PIP) -c $(LOWEST)/constraints.txt -r requirements/test.txt
	touch $@
