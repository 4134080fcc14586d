# Each target sets up its own environment in .venv-NAME. Choose an interpreter with PYTHON=...

NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
ifndef PYTHON
PYTHON := $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$python && exit; done; echo python3)
endif

# Written last, so an interrupted set-up starts afresh. So does one for another interpreter, or in a moved checkout.
READY := ready-$(shell { pwd; "$(PYTHON)" -c 'import sys; print(sys.base_prefix, sys.version)'; } 2>&1 | cksum | cut -d' ' -f1)
PIP = $(@D)/bin/python -m pip install --quiet --disable-pip-version-check

# Many tests wait for processes and sockets, so three workers leave a quarter of a two-core machine idle.
WORKERS ?= 4
PYTEST := python -m pytest --numprocesses $(WORKERS) --dist worksteal --durations 10
OVER_SSH := tests/deploy/test_over_ssh.py
# The tests start hundreds of interpreters, which would each compile the project and start a pool of threads.
unexport PYTHONDONTWRITEBYTECODE
test-suite test-deploy test-hardware test-planning: export OPENBLAS_NUM_THREADS := 1

SYSTEM_PACKAGES := chromium curl fonts-dejavu-core g++ gcc libc6-dev libns3-dev \
	iperf3 iproute2 iputils-ping nftables procps tcpdump
# Without xterm, GNU Radio brings a whole desktop terminal along.
HARDWARE_PACKAGES := busybox-static iproute2 iputils-ping iw kmod qemu-system-x86 \
	gnuradio xterm libsoapysdr0.8 python3-soapysdr soapysdr0.8-module-redpitaya
# Apart from the others, because Debian starts an SSH server that it installs. The tests use only their own.
DEPLOY_PACKAGES := iproute2 openssh-client openssh-server python3 sudo systemd

.PHONY: help demo docs test lint test-suite test-deploy test-hardware test-planning system-packages hardware-packages deploy-packages which-python clean

help:
	@echo "make demo             emulate a mesh for 25 s: a primary user arrives, the policy is swapped, and a link goes bad"
	@echo "make test             lint and test-suite, side by side"
	@echo "make lint             check style, types, imports and public docstrings"
	@echo "make docs             build the manual as a searchable site in build/docs"
	@echo "make test-suite       run the tests; those with real packets need root and the system packages"
	@echo "make test-deploy      as root, after deploy-packages, set up a testbed over real SSH and systemd"
	@echo "make test-hardware    on Debian, install QEMU, GNU Radio and SoapySDR, and test the drivers against them"
	@echo "make test-planning    run only the planning tests"
	@echo "make system-packages  as root on Debian or Ubuntu, install the programs that the tests run"
	@echo "make deploy-packages  the same for the tests of fairmesh deploy; this installs an SSH server"
	@echo "make clean            remove the environments that these targets set up, and the built manual"

demo: .venv-demo/$(READY)
	.venv-demo/bin/fairmesh emulate examples/demo.toml --duration 25 --http 0

# Always built afresh, since Sphinx repeats no warning for a page that has not changed.
docs: .venv-docs/$(READY)
	rm -rf build/docs
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

test: .venv-test/$(READY)
	@$(MAKE) --no-print-directory --jobs 2 lint test-suite

lint: .venv-test/$(READY)
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache
	.venv-test/bin/python docs/public_api.py

test-suite: .venv-test/$(READY)
	.venv-test/bin/$(PYTEST) --ignore tests/hardware --ignore $(OVER_SSH)

# It is asked for by name, so it fails instead of skipping.
test-deploy: .venv-test/$(READY)
	FAIRMESH_REQUIRE_SYSTEM_TESTS=1 .venv-test/bin/python -m pytest $(OVER_SSH)

# The stacks have just been installed, so a test that lacks one fails instead of skipping.
test-hardware: hardware-packages .venv-test/$(READY)
	FAIRMESH_REQUIRE_SYSTEM_TESTS=1 .venv-test/bin/python -m pytest --durations 10 tests/hardware

test-planning: .venv-planning/$(READY)
	@.venv-planning/bin/python -c 'from importlib.metadata import version; print("PuLP", version("pulp"))'
	.venv-planning/bin/$(PYTEST) tests/planning

system-packages:
	@tests/install-packages $(SYSTEM_PACKAGES)

hardware-packages:
	@tests/install-packages $(HARDWARE_PACKAGES)
	@"$(PYTHON)" tests/hardware/wifi/kernel.py

deploy-packages:
	@tests/install-packages $(DEPLOY_PACKAGES)

which-python:
	@echo "$(PYTHON)"

clean:
	rm -rf .venv-demo .venv-docs .venv-test .venv-planning build/docs

.venv-demo/$(READY): EXTRAS := [plots]
.venv-docs/$(READY): EXTRAS := [docs]
.venv-test/$(READY): EXTRAS := [dev]
.venv-planning/$(READY): EXTRAS := [test]
# Compiling on first use would make the demo's first plan late.
.venv-demo/$(READY): UV_FLAGS := --compile-bytecode

# uv is several times quicker than pip, but does not read pip's settings, such as a mirror.
.venv-%/$(READY): pyproject.toml
	@"$(PYTHON)" -c '$(NEW_ENOUGH)' 2>/dev/null || { \
		echo "Fairmesh needs Python 3.11 or newer, and $(PYTHON) is $$(command -v "$(PYTHON)" >/dev/null && "$(PYTHON)" -V 2>&1 || echo missing)." >&2; \
		echo "Install one, or name one: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12" >&2; exit 1; }
	@echo "Setting up $(@D); this takes a minute, once."
	@rm -rf $(@D)
	@"$(PYTHON)" -m venv $(@D) || { \
		echo "$(PYTHON) cannot make an environment. On Debian and Ubuntu: apt install python3-venv" >&2; exit 1; }
	@$(PIP) uv && $(@D)/bin/uv pip install --quiet --python $(@D) $(UV_FLAGS) --editable '.$(EXTRAS)' \
		|| { echo "Trying pip instead."; $(PIP) --editable '.$(EXTRAS)'; }
	@touch $@
