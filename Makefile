# Each target sets up its own environment in .venv-NAME. Choose an interpreter with PYTHON=...

NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
ifndef PYTHON
PYTHON := $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$python && exit; done; echo python3)
endif

# Written last, so an interrupted set-up starts afresh. So does one for another interpreter, or in a moved checkout.
READY := ready-$(shell { pwd; "$(PYTHON)" -c 'import sys; print(sys.base_prefix, sys.version)'; } 2>&1 | cksum | cut -d' ' -f1)
PYTEST := python -m pytest --numprocesses 2

.PHONY: help demo test test-planning clean

help:
	@echo "make demo           emulate a mesh for 20 s: a primary user arrives, and the policy is swapped"
	@echo "make test           lint, check types and imports, and run the tests"
	@echo "make test-planning  run only the planning tests"
	@echo "make clean          remove the environments that these targets set up"

demo: .venv-demo/$(READY)
	.venv-demo/bin/fairmesh emulate examples/demo.toml --duration 20

test: .venv-test/$(READY)
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache
	.venv-test/bin/$(PYTEST)

test-planning: .venv-planning/$(READY)
	@.venv-planning/bin/python -c 'from importlib.metadata import version; print("PuLP", version("pulp"))'
	.venv-planning/bin/$(PYTEST) tests/planning

clean:
	rm -rf .venv-demo .venv-test .venv-planning

.venv-test/$(READY) .venv-planning/$(READY): EXTRAS := [dev]

.venv-%/$(READY): pyproject.toml
	@"$(PYTHON)" -c '$(NEW_ENOUGH)' 2>/dev/null || { \
		echo "Fairmesh needs Python 3.11 or newer, and $(PYTHON) is $$(command -v "$(PYTHON)" >/dev/null && "$(PYTHON)" -V 2>&1 || echo missing)." >&2; \
		echo "Install one, or name one: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12" >&2; exit 1; }
	@echo "Setting up $(@D); this takes a minute or two, once."
	@rm -rf $(@D)
	@"$(PYTHON)" -m venv $(@D) || { \
		echo "$(PYTHON) cannot make an environment. On Debian and Ubuntu: apt install python3-venv" >&2; exit 1; }
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@
