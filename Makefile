PYTHON ?= python3
PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
DESTDIR ?=

BIN = .venv/bin
RUNNER = $(BIN)/python -m tests.harness.runner
APP = $(DESTDIR)$(PREFIX)/lib/vold-py
ETC = $(DESTDIR)$(SYSCONFDIR)
UNITS = $(DESTDIR)$(PREFIX)/lib/systemd/system
SHARE = $(DESTDIR)$(PREFIX)/share/vold-py
RELOCATE = sed -e 's|/usr/local/bin|$(PREFIX)/bin|' -e 's|^SYSCONFDIR=.*|SYSCONFDIR=$(SYSCONFDIR)|' \
	-e 's|=-/etc/|=-$(SYSCONFDIR)/|'

# Whether `make install` goes into the running system, whose service manager must then hear of it.
LIVE = $(if $(DESTDIR),,$(filter /etc,$(SYSCONFDIR)))
DEB_VERSION ?= $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' vold_py/__init__.py)
DIST ?= dist

BASE_PACKAGES = libudev1 libblkid1 e2fsprogs dosfstools fuse3 fusefat
RUN_PACKAGES = $(BASE_PACKAGES) btrfs-progs cryptsetup-bin exfat-fuse exfatprogs f2fs-tools fdisk \
	ntfs-3g xfsprogs
DEB_PACKAGES = debhelper dh-python
TEST_PACKAGES = $(RUN_PACKAGES) $(DEB_PACKAGES) android-sdk-libsparse-utils brotli busybox-static \
	bzip2 ca-certificates cpio debootstrap device-tree-compiler dmsetup erofs-utils git kmod \
	logrotate lz4 man-db mkbootimg mtd-utils mtools podman python3-venv qemu-system-x86 runc \
	shellcheck socat squashfs-tools tzdata udftools xorriso xz-utils zip zsh zstd

# Installs those of its Debian packages that are missing. Elsewhere it only names them.
define need
	@if command -v dpkg-query >/dev/null; then \
	  missing=$$(for name in $(1); do \
	    dpkg-query -W -f '$${Status}\n' $$name 2>/dev/null | grep -q 'ok installed' || echo $$name; \
	  done); \
	  [ -z "$$missing" ] || { apt-get update -qq && DEBIAN_FRONTEND=noninteractive \
	    apt-get install -y -qq --no-install-recommends $$missing; }; \
	else echo "This is not Debian; make sure of these or their like: $(1)"; fi
endef

.PHONY: help venv python python3-venv packages test-packages demo lint test test-host test-guest \
	test-long soak differential bench deb install enable uninstall clean

help:
	@echo 'sudo make demo       the whole job, on throw-away images'
	@echo 'sudo make test       lint, then every test, on this kernel and in a QEMU guest'
	@echo 'sudo make test-long  the tests that take too long for `make test`'
	@echo 'sudo make soak       1,000 card cycles with the daemon killed at random (CYCLES=N)'
	@echo 'sudo make differential  2,000 damaged cards, against what the kernel reads of them'
	@echo 'sudo make bench      speed and memory against fsck, mount and udisks2'
	@echo 'sudo make packages   the checkers, formatters and FUSE helpers that vold-py runs'
	@echo 'sudo make install    into PREFIX (/usr/local) and /etc, to start at boot; DESTDIR is honoured'
	@echo 'sudo make uninstall  all but your configuration'
	@echo 'sudo make deb        a Debian package, in dist/'
	@echo 'make venv            vold-py and vdc in .venv/bin'

python:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(MAKE) --no-print-directory python3-venv

python3-venv:
	$(call need,python3-venv)

# An older pip writes launchers that import `re`, which takes a third of a vdc run.
venv: .venv/.run
.venv/.run: pyproject.toml | python
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q vold_py
	@touch $@

.venv/.dev: .venv/.run
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.deb

.venv/.deb: .venv/.run
	$(BIN)/pip install --quiet --editable '.[deb]'
	@touch $@

packages:
	$(call need,$(RUN_PACKAGES))

test-packages:
	$(call need,$(TEST_PACKAGES))

demo: venv
	$(call need,$(BASE_PACKAGES))
	$(BIN)/vold-py demo

lint: test-packages .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	shellcheck init/vold-py init/build-deb etc/copy-photos .ci/run

test: lint
	$(RUNNER) $(TESTS)

test-host test-guest test-long: test-packages .venv/.dev
	$(RUNNER) --$(@:test-%=%) $(TESTS)

CYCLES ?= 1000
soak: test-packages .venv/.dev
	$(BIN)/python -m tests.soak $(CYCLES)

differential: test-packages .venv/.dev
	$(BIN)/python -m tests.differential 2000

bench: test-packages .venv/.dev
	$(BIN)/python -m tests.bench

deb: .venv/.deb
	$(call need,$(DEB_PACKAGES))
	BIN='$(BIN)' init/build-deb '$(DEB_VERSION)' '$(DIST)'

# The launchers find their environment by their own path, so a DESTDIR tree works once moved.
# If PyPI cannot be reached, the environment that was there is put back.
install: | python
	[ -e '$(APP).old' ] || [ ! -e '$(APP)' ] || mv '$(APP)' '$(APP).old'
	rm -rf '$(APP)'
	$(PYTHON) -m venv '$(APP)' && '$(APP)/bin/python' -m pip install --quiet --upgrade pip && \
	  '$(APP)/bin/python' -m pip install --quiet . || \
	  { rm -rf '$(APP)'; [ ! -e '$(APP).old' ] || mv '$(APP).old' '$(APP)'; exit 1; }
	rm -rf '$(APP).old'
	install -d '$(DESTDIR)$(PREFIX)/bin' '$(UNITS)' '$(SHARE)' '$(ETC)/init.d' '$(ETC)/default' '$(ETC)/vold-py'
	for name in vold-py vdc; do \
	  sed -i '1s|.*|#!$(PREFIX)/lib/vold-py/bin/python|' '$(APP)/bin/'$$name && \
	  printf '#!/bin/sh\napp=$${0%%/*}/../lib/vold-py/bin\nexec "$$app/python" "$$app/%s" "$$@"\n' \
	    $$name >'$(DESTDIR)$(PREFIX)/bin/'$$name && chmod 755 '$(DESTDIR)$(PREFIX)/bin/'$$name || exit; \
	done
	$(RELOCATE) init/vold-py >'$(ETC)/init.d/vold-py' && chmod 755 '$(ETC)/init.d/vold-py'
	$(RELOCATE) init/vold-py.service >'$(UNITS)/vold-py.service'
	$(RELOCATE) init/vold.rc >'$(SHARE)/vold.rc'
	install -D -m 644 init/logrotate '$(ETC)/logrotate.d/vold-py'
	cp -R --preserve=mode etc docs '$(SHARE)'
	[ -e '$(ETC)/vold-py/fstab' ] || install -m 644 etc/fstab '$(ETC)/vold-py/fstab'
	[ -e '$(ETC)/default/vold-py' ] || install -m 644 etc/default '$(ETC)/default/vold-py'
	$(if $(LIVE),$(MAKE) --no-print-directory enable)

# Start at each boot. A daemon that runs already is restarted, which keeps its cards mounted.
enable:
	if command -v update-rc.d >/dev/null; then update-rc.d vold-py defaults; \
	elif ! command -v systemctl >/dev/null; then echo 'Have your init run /etc/init.d/vold-py start'; fi
	if command -v systemctl >/dev/null; then systemctl enable '$(UNITS)/vold-py.service'; fi
	-/etc/init.d/vold-py try-restart

uninstall:
ifneq ($(LIVE),)
	if [ -x '$(APP)/bin/vold-py' ]; then /etc/init.d/vold-py stop; fi
	if [ -e '$(UNITS)/vold-py.service' ] && command -v systemctl >/dev/null; then \
	  systemctl disable vold-py.service; fi
	if command -v update-rc.d >/dev/null; then update-rc.d -f vold-py remove; fi
endif
	rm -rf '$(APP)' '$(APP).old' '$(SHARE)'
	rm -f '$(DESTDIR)$(PREFIX)/bin/vold-py' '$(DESTDIR)$(PREFIX)/bin/vdc'
	rm -f '$(ETC)/init.d/vold-py' '$(UNITS)/vold-py.service' '$(ETC)/logrotate.d/vold-py'

clean:
	rm -rf .venv .mypy_cache .ruff_cache .hypothesis dist
