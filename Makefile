PREFIX ?= /usr/local
DESTDIR ?=
CARGO ?= cargo
# `make FEATURES=` leaves the tray out.
FEATURES ?= --features tray
# `make deb ARCH=arm64` builds for another machine: amd64, arm64 or armhf.
ARCH =
FUZZ_SECONDS ?= 180
LAST_RELEASE ?= 9c6f866
# It reads rustdoc's JSON, whose format changes, so a newer toolchain may need a newer one.
SEMVER_CHECKS_VERSION ?= 0.51.0

BUILD_PACKAGES = gcc libc6-dev pkg-config libudev-dev
DEMO_PACKAGES = e2fsprogs mount util-linux
TEST_PACKAGES = b3sum bsdutils btrfs-progs cryptsetup-bin exfat-fuse exfatprogs f2fs-tools fdisk fish git gir1.2-umockdev-1.0 ntfs-3g procps python3-gi strace umockdev xfsprogs zsh
DESKTOP_PACKAGES = dbus-bin dbus-daemon dunst fonts-dejavu-core haskell-gtk-sni-tray-utils librsvg2-common netpbm pinentry-gtk2 xdotool xvfb
# A tool that runs for a second is not worth optimising. `--debug` would not do: it optimises its dependencies there.
INSTALL_TOOL = CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 $(CARGO) install --locked
TESTED = --locked --workspace --exclude automount-vm-tests --exclude automount-benches
# These only compute, so they run beside the tests on loop devices, which leave a core idle.
MODEL_TESTS = lifecycle::tests::

# `sudo make install` finds what `make` has built, even though root may have no cargo.
SOURCES = Cargo.lock docs/configuration.md $(wildcard xtask/shells/*) $(shell find Cargo.toml automount-* xtask -name '*.rs' -o -name '*.toml')
BIN = target/$(or $(ARCH),release)
RELEASE = $(BIN)/.built
DIST = automount-daemon/dist
ROOT = $(DESTDIR)$(PREFIX)
CROSS = $(if $(ARCH),scripts/cross $(ARCH))
# With a directory and cargo's arguments, under scripts/cross: builds the two programs and puts them there.
BUILD_INTO = sh -ec 'cargo build --locked --release "$$@"; \
	for name in automountctl automountd; do install -Dt $$0 "$$CARGO_TARGET_DIR/$$CARGO_BUILD_TARGET/release/$$name"; done'
WITH_PREFIX = sed 's|/usr/\(bin\|share\)/|$(PREFIX)/\1/|'

.PHONY: all packages guests demo semver test test-guards test-samples test-vm test-arm test-install test-clean-root lint install uninstall deb minimal static bench bench-peers fuzz fuzzers schema

all: $(RELEASE)

$(RELEASE): $(SOURCES) target/share/.built
	$(if $(ARCH),$(CROSS) $(BUILD_INTO) $(BIN),$(CARGO) build --locked --release) $(FEATURES)
	@touch $@

target/share/.built: $(SOURCES)
	@scripts/need $(BUILD_PACKAGES)
	rm -rf target/share
	$(CARGO) run --locked --quiet -p xtask -- target/share
	@touch $@

# All that .ci/run needs, at once, since apt cannot run side by side.
packages:
	@scripts/need $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES) dpkg-dev $$(cat vm-tests/packages.txt) $(DESKTOP_PACKAGES)

minimal:
	$(CARGO) build --locked --release --no-default-features --target-dir target/minimal

static: $(addprefix static-,$(or $(ARCH),amd64 arm64))

static-%:
	RUSTFLAGS=-Ctarget-feature=+crt-static scripts/cross $* $(BUILD_INTO) target/static/$* --no-default-features

# In CI it is the build that `make test` has made.
demo:
	@scripts/need $(BUILD_PACKAGES) $(DEMO_PACKAGES)
	$(CARGO) build --locked $$(pkg-config libudev 2>/dev/null || echo --no-default-features) $(if $(CI),$(FEATURES))
	@scripts/demo target/debug

test:
	@scripts/need $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(TEST_PACKAGES) $(DESKTOP_PACKAGES)
	$(CARGO) build --locked $(FEATURES)
	CARGO=$(CARGO) scripts/build-last-release
	$(CARGO) test $(TESTED) --no-run
	$(CARGO) test $(TESTED) --lib $(MODEL_TESTS) >target/model-tests.log 2>&1 & \
		$(CARGO) test $(TESTED) --no-fail-fast -- --skip $(MODEL_TESTS); others=$$?; \
		wait $$!; model=$$?; cat target/model-tests.log; exit $$((others || model))
	$(CARGO) test --locked -p automount-core --no-default-features --doc
	for example in custom_rules own_mounter own_runner follow_events test_your_rules test_a_stack; do \
		$(CARGO) run --locked --quiet -p automount-core --no-default-features --example $$example || exit; \
	done

test-guards:
	@scripts/need git $(BUILD_PACKAGES)
	CARGO=$(CARGO) scripts/test-guards

# SAMPLES is a folder of configs, records and volumes that other people have published. `test-vm` takes it too.
test-samples:
	$(CARGO) build --locked $(FEATURES)
	AUTOMOUNT_SAMPLES=$(abspath $(SAMPLES)) $(CARGO) test --locked -p automount-tests --test offline -- --ignored

guests:
	@scripts/need $$(cat vm-tests/packages.txt) $(DESKTOP_PACKAGES)
	$(CARGO) run --locked -p automount-vm-tests --bin build-guests

# One more guest than there are cores, since each waits for its drives now and then.
test-vm: deb static-amd64 guests
	$(if $(SAMPLES),AUTOMOUNT_SAMPLES=$(abspath $(SAMPLES))) $(CARGO) test --locked --no-fail-fast -p automount-vm-tests -- \
		--test-threads $$(($$(nproc) + 1)) $(if $(SAMPLES),--include-ignored --skip journals::write_)

# Emulation is ten times slower, so the property tests try few cases, and the search of the model is left out.
# So is the one test that needs fsopen(2), which Debian 12's qemu-user does not pass on.
test-arm: static-arm64
	@scripts/need $$(cat vm-tests/packages.txt) qemu-system-arm ipxe-qemu
	for arch in arm64 armhf; do \
		$(MAKE) deb ARCH=$$arch && PROPTEST_CASES=20 scripts/cross $$arch \
			cargo test --locked --lib --bins $(FEATURES) -- --skip every_order_keeps --skip a_flush_reaches_what_is_covered || exit; \
	done
	$(CARGO) test --locked --no-fail-fast -p automount-vm-tests --features arm --test arm

test-install: deb
	@scripts/need git $(DEMO_PACKAGES)
	scripts/test-install

test-clean-root:
	@scripts/need git mmdebstrap
	scripts/test-clean-root

lint:
	@scripts/need $(BUILD_PACKAGES)
	$(CARGO) fmt --all --check
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) check --locked --workspace
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
	$(CARGO) clippy --locked --no-default-features -- -D warnings
	$(CARGO) clippy --locked --manifest-path fuzz/Cargo.toml --no-default-features --target-dir target/fuzz -- -D warnings
	RUSTDOCFLAGS='-D warnings' $(CARGO) doc --locked --no-deps

# Judged as a minor release, so that raising the version number excuses no break.
semver:
	@scripts/need git $(BUILD_PACKAGES)
	$(CARGO) semver-checks --version >/dev/null 2>&1 || $(INSTALL_TOOL) cargo-semver-checks@$(SEMVER_CHECKS_VERSION)
	$(CARGO) semver-checks -p automount-core --baseline-rev $(LAST_RELEASE) --release-type minor --default-features --features dbus

install: $(RELEASE)
	install -Dm755 -t $(ROOT)/bin $(BIN)/automountctl $(BIN)/automountd
	cd target/share && find . -type f ! -name .built -exec install -Dm644 {} $(abspath $(ROOT))/share/{} \;
	install -Dm644 -t $(ROOT)/share/automount automount-core/config.schema.json
	install -Dm644 -t $(ROOT)/share/doc/automount README.md docs/*.md docs/*.png
	install -d $(ROOT)/lib/systemd/system $(ROOT)/lib/systemd/user $(ROOT)/share/automount/openrc
	$(WITH_PREFIX) $(DIST)/automountd.service | install -m644 /dev/stdin $(ROOT)/lib/systemd/system/automountd.service
	$(WITH_PREFIX) $(DIST)/automount-shutdown.service | install -m644 /dev/stdin $(ROOT)/lib/systemd/system/automount-shutdown.service
	$(WITH_PREFIX) $(DIST)/automountd.user.service | install -m644 /dev/stdin $(ROOT)/lib/systemd/user/automountd.service
	$(WITH_PREFIX) $(DIST)/automountd.openrc | install -m755 /dev/stdin $(ROOT)/share/automount/openrc/automountd
	$(WITH_PREFIX) $(DIST)/config.example.toml | install -m644 /dev/stdin $(ROOT)/share/automount/config.example.toml
	$(WITH_PREFIX) $(DIST)/automount-tray.desktop | install -m644 /dev/stdin $(ROOT)/share/automount/automount-tray.desktop

uninstall:
	rm -f $(ROOT)/bin/automountctl $(ROOT)/bin/automountd $(ROOT)/lib/systemd/*/automountd.service $(ROOT)/lib/systemd/system/automount-shutdown.service
	for name in automountctl automountd automount.toml; do \
		rm -f $(ROOT)/share/man/man?/$$name[.-]* $(ROOT)/share/bash-completion/completions/$$name \
			$(ROOT)/share/zsh/site-functions/_$$name $(ROOT)/share/fish/vendor_completions.d/$$name.fish; \
	done
	rm -rf $(ROOT)/share/automount $(ROOT)/share/doc/automount

deb: $(RELEASE)
	@scripts/need dpkg-dev
	rm -rf $(BIN)/stage
	$(MAKE) --silent install PREFIX=/usr DESTDIR=$(BIN)/stage
	$(CROSS) scripts/package-deb $(BIN)/stage

bench: $(RELEASE)
	@scripts/need rsync time $(DEMO_PACKAGES)
	$(CARGO) bench --locked -p automount-benches

# ROUNDS and PEERS narrow it down: make bench-peers ROUNDS=5 PEERS=automountd
bench-peers: $(RELEASE)
	@scripts/need $$(cat vm-tests/packages.txt)
	$(CARGO) build --locked --release -p automount-vm-tests --bins
	target/release/bench-peers $(ROUNDS) $(PEERS)

# Safe Rust needs no sanitizer, so a stable toolchain with coverage counters will do. The targets run side by side under -j.
COVERAGE = -Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-,level=4 inline-8bit-counters pc-table trace-compares)
HOST = $(shell rustc -vV | sed -n 's/^host: //p')
TARGETS ?= $(basename $(notdir $(wildcard fuzz/fuzz_targets/*.rs)))

fuzz: $(addprefix fuzz-,$(TARGETS))

fuzzers:
	@scripts/need g++
	cd fuzz && RUSTFLAGS='$(COVERAGE) -Cdebug-assertions -Copt-level=1' $(CARGO) build --locked --target $(HOST)

fuzz-%: fuzzers
	mkdir -p fuzz/corpus/$* fuzz/artifacts
	cd fuzz && target/$(HOST)/debug/$* corpus/$* -dict=words.dict -timeout=10 -max_total_time=$(FUZZ_SECONDS) -artifact_prefix=artifacts/$*-

schema:
	UPDATE_SCHEMA=1 $(CARGO) test --locked -p automount-core --lib the_shipped_schema
