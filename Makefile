# Needs only Python 3.11 or later, make and a C++ compiler. Everything else goes into .venv.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml CMakeLists.txt $(shell find cpp python -not -name '*.pyc' -not -name __pycache__)
CPP := $(shell find cpp benchmarks examples -name '*.[ch]pp' -o -name '*.[ch]')
PYTEST := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
BUILD_OPTIONS := -C cmake.define.AEM_WARNINGS_AS_ERRORS=$(if $(CI),ON,OFF)

.PHONY: install demo petsc test test-all docs figures native packages lint format clean

install: .venv/installed

demo: .venv/installed
	$(BIN)/aem demo demo --overwrite

test: .venv/test-tools
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

docs: .venv/docs-tools
	$(if $(wildcard ../shared),AEM_SHARED="$${AEM_SHARED:-$(abspath ../shared)}") $(BIN)/sphinx-build --fail-on-warning --keep-going docs build/docs

# The manual's pages show copies of the gallery's figures, so that they read well as plain files.
figures: docs
	for name in $(basename $(notdir $(wildcard docs/figures/*.png))); do \
		cp docs/gallery/images/sphx_glr_$${name}_001.png docs/figures/$$name.png; done

native: .venv/test-tools
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/native

packages: .venv/package-tools
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/packages

petsc: .venv/test-tools
	.ci/install-petsc $(BIN)/python

lint: .venv/lint-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)

format: .venv/lint-tools
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CPP)

clean:
	rm -rf .venv build demo dist docs/gallery docs/reference/generated

.venv/build-tools: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("aem needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(call install-listed,['build-system']['requires'] + ['cmake'$(comma) 'ninja'])

# The build folder is kept, so that only what changed is compiled again.
.venv/installed: .venv/build-tools $(SOURCES)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pip install --no-build-isolation -C build-dir=build/python $(BUILD_OPTIONS) .
	@touch $@

.venv/test-tools: .venv/build-tools | .venv/installed
	$(call install-listed,['project']['optional-dependencies']['3d'])
	$(call install-listed,['project']['optional-dependencies']['amortised'])
	$(call install-listed,['project']['optional-dependencies']['formats'])
	$(call install-listed,['project']['optional-dependencies']['view'])
	$(call install-listed,['dependency-groups']['test'])

.venv/lint-tools: .venv/build-tools | .venv/test-tools
	$(call install-listed,['dependency-groups']['lint'])

.venv/docs-tools: .venv/build-tools | .venv/test-tools
	$(call install-listed,['dependency-groups']['docs'])

.venv/package-tools: .venv/build-tools
	$(call install-listed,['dependency-groups']['package'])

# Installs one list of requirements from pyproject.toml.
comma := ,
define install-listed
$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))$(1), sep='\n')" > $@.txt
$(BIN)/python -m pip install --quiet -r $@.txt
@touch $@
endef
