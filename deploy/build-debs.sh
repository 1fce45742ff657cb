#!/usr/bin/env bash
# Builds Debian packages into dist/, or into $DIST.
#
#   deploy/build-debs.sh [arm64] [armhf] [amd64]      all three if none is named
#   deploy/build-debs.sh amd64=BINARY                 packs a program that is already built
#
# It uses rustup's standard library for a target where that is installed, and otherwise Debian's compiler.
# docs/guides/raspberry-pi.md lists what each needs.
set -euo pipefail
caller=$PWD
cd "$(dirname "$0")/.."
umask 022
# shellcheck source=deploy/common.sh
. deploy/common.sh

has_target() {
    compgen -G "$("$1" --print target-libdir --target "$2" 2>/dev/null)/libstd-*.rlib" >/dev/null
}

# Sets $binary, from ARCH or ARCH=BINARY.
obtain() {
    local arch=${1%%=*}
    name_targets "$arch"
    if [ "$arch" != "$1" ]; then
        binary=$(cd "$caller" && realpath -e "${1#*=}")
        check_machine "$arch" "$binary"
        return
    fi
    if [ "$target" = "$(rustc --print host-tuple)" ]; then
        cargo build --release --locked
        binary=$out/release/genset2mqtt
        return
    fi
    need_compiler "$arch"
    local linker=CARGO_TARGET_${target//-/_}_LINKER
    if has_target rustc "$target"; then
        env "${linker^^}=$gnu-gcc" cargo build --release --locked --target "$target"
        binary=$out/$target/release/genset2mqtt
    elif has_target /usr/bin/rustc "$target"; then
        env "${linker^^}=$gnu-gcc" RUSTC=/usr/bin/rustc /usr/bin/cargo build --release --locked --target "$target" --target-dir "$out/debian"
        binary=$out/debian/$target/release/genset2mqtt
    else
        fail "$arch needs: rustup target add $target; or Debian's rustc-web, cargo-web and libstd-rust-web-dev:$arch"
    fi
}

package() {
    local arch=$1 root=$work/$1 glibc
    cp -a "$work/shared" "$root"
    install -D "$binary" "$root/usr/bin/genset2mqtt"
    # Packed relocations came with glibc 2.36.
    glibc=$(readelf --version-info "$binary" | sed s/GLIBC_ABI_DT_RELR/GLIBC_2.36/ | grep -o 'GLIBC_2\.[0-9]*' | sort -V | tail -n 1)
    cat >"$root/DEBIAN/control" <<CONTROL
Package: genset2mqtt
Version: $version
Architecture: $arch
Maintainer: The genset2mqtt contributors
Section: net
Priority: optional
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: libc6 (>= ${glibc#GLIBC_}), libgcc-s1, adduser, init-system-helpers
Recommends: ca-certificates, tzdata
Suggests: mosquitto
Description: generator, pump and transfer-switch controllers on MQTT
 Polls engine controllers over RS485, and serves their readings
 and alarms to MQTT, Home Assistant, BACnet/IP, Modbus TCP and Prometheus.
CONTROL
    dpkg-deb --root-owner-group -Zxz --build "$root" "$dist/genset2mqtt_${version}_$arch.deb"
}

out=${CARGO_TARGET_DIR:-target}
dist=${DIST:-dist}
[ $# -gt 0 ] || set -- arm64 armhf amd64
mkdir -p "$dist"

# What every package shares is made by this machine's own build.
own=$(dpkg --print-architecture)
for each; do
    [ "${each%%=*}" != "${own%%=*}" ] || own=$each
done
obtain "$own"
own=$binary
share=$work/shared/usr/share
mkdir -p "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d,doc/genset2mqtt}
"$own" man "$share/man/man1"
gzip -9n "$share"/man/man1/*
"$own" completions bash >"$share/bash-completion/completions/genset2mqtt"
"$own" completions zsh >"$share/zsh/vendor-completions/_genset2mqtt"
"$own" completions fish >"$share/fish/vendor_completions.d/genset2mqtt.fish"
cp -r README.md docs "$share/doc/genset2mqtt"
install -m 644 LICENSE "$share/doc/genset2mqtt/copyright"
install -D -m 644 -t "$share/doc/genset2mqtt/deploy" deploy/*.{acl,json,yaml}
install -D -m 644 -t "$share/doc/genset2mqtt/deploy/fleet" deploy/fleet/*
install -D -m 644 -t "$share/doc/genset2mqtt/config" config/*.toml
install -d "$work/shared/etc/genset2mqtt"
install -D -t "$work/shared/usr/lib/genset2mqtt" systemd/open-for-setup
install -D -m 644 -t "$work/shared/lib/systemd/system" systemd/genset2mqtt.service
install -D -t "$work/shared/DEBIAN" deploy/debian/*

for each; do
    obtain "$each"
    package "${each%%=*}"
done
