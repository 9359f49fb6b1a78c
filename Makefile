PYTHON ?= python3
PYTHONS ?= python3.11 python3.12 python3.13
SEEDS ?= 500
CHURN_SEEDS ?= 200
APP_SEEDS ?= 100
STORE_SEEDS ?= 240
FUZZ_SECONDS ?= 600
CLUSTER_SIZE ?= 8
EXCHANGE ?= grouped
NODES ?= 32
DURATION ?= 600
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
# Stamps: .venv holds the package alone, or the development tools as well.
RUNNABLE := .venv/.runnable
READY := .venv/.ready
# The demo and the tests start many processes, and each would compile the code again if
# PYTHONDONTWRITEBYTECODE is set.
COMPILE := $(BIN)/python -m compileall -q now over transport

.PHONY: demo test lint soak soak-churn soak-apps soak-polynomial soak-processes fuzz bench
.PHONY: soak-store soak-attack soak-tcp bench-peers bench-store bench-counts bench-scaling
.PHONY: test-install test-pythons test-hosts clean

demo: $(RUNNABLE)
	$(COMPILE)
	$(BIN)/now demo

test: $(READY)
	$(COMPILE)
	$(PYTEST) -m 'not soak'

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

soak: $(READY)
	$(PYTEST) -m soak
	$(BIN)/python tests/soak.py --seeds $(SEEDS) --exchange $(EXCHANGE)

soak-churn: $(READY)
	$(BIN)/python tests/soak.py --scenario churn --seeds $(CHURN_SEEDS) --exchange $(EXCHANGE)

soak-apps: $(READY)
	$(BIN)/python tests/soak.py --scenario applications --seeds $(APP_SEEDS) --exchange $(EXCHANGE)
	$(BIN)/python -m tests.statistics

soak-store: $(READY)
	$(BIN)/python tests/soak.py --scenario store --seeds $(STORE_SEEDS) --exchange $(EXCHANGE)

soak-polynomial: $(READY)
	$(BIN)/now sim --scenario polynomial --nodes 1024 --cluster-size $(CLUSTER_SIZE) --seed 1

soak-attack: $(READY)
	$(BIN)/python -m tests.attack

soak-tcp: $(READY)
	$(COMPILE)
	$(BIN)/python -m tests.large_clusters

soak-processes: $(READY)
	$(BIN)/python -m tests.endurance --nodes $(NODES) --seconds $(DURATION)

fuzz: $(READY)
	$(INSTALL) --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz --seconds $(FUZZ_SECONDS)
	$(BIN)/python -m tests.fuzz.senseless --seconds $(FUZZ_SECONDS)

# What is timed runs alone. The simulator only counts, so two of its runs go at a time.
bench: $(READY)
	$(BIN)/python -m bench.peers
	$(BIN)/python bench/joins.py
	$(BIN)/python bench/storage.py
	$(BIN)/python bench/bad_input.py --seconds 3
	$(MAKE) bench-store
	$(MAKE) bench-counts

bench-counts: $(READY)
	printf '%s\n' \
		bench.scaling bench.applications bench.costs 'bench.costs --nodes 256 --cluster-size 16' \
		'bench.overlay sizes' \
	| xargs -P 2 -L 1 sh -c 'table=$$($(BIN)/python -m "$$@") && printf "\n## %s\n\n%s\n" "$$*" "$$table"' -

bench-peers: $(READY)
	$(BIN)/python -m bench.peers

bench-store: $(READY)
	$(BIN)/python bench/store.py
	$(BIN)/python bench/full_store.py

bench-scaling: $(READY)
	$(BIN)/python -m bench.scaling

test-install: $(READY)
	PYTHON=$(BIN)/python bash tests/install.sh

test-pythons: $(READY)
	PYTHON=$(BIN)/python bash tests/pythons.sh $(PYTHONS)

test-hosts: $(READY)
	$(BIN)/pytest --verbose --capture=no tests/hosts

clean:
	rm -rf .venv dist .*_cache .hypothesis .fuzz

$(RUNNABLE): pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(READY): pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	touch $@ $(RUNNABLE)

# Most of an install goes on reading the index, and a recent pip more than repays its upgrade.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"NOW needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade pip
