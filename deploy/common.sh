# shellcheck shell=bash disable=SC2034
# What the build scripts share. It sets $version, and $work, a folder that is removed at the end.

fail() {
    echo "error: $*" >&2
    exit 1
}

# From Debian's name for an architecture, sets Rust's ($target), GCC's ($gnu), Docker's ($platform) and ELF's ($machine).
name_targets() {
    case $1 in
    arm64) target=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu platform=arm64 machine=AArch64 ;;
    armhf) target=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf platform=arm machine=ARM ;;
    amd64) target=x86_64-unknown-linux-gnu gnu=x86_64-linux-gnu platform=amd64 machine=X86-64 ;;
    *) fail "$1 is not one of arm64, armhf and amd64" ;;
    esac
}

need_compiler() {
    command -v "$gnu-gcc" >/dev/null || fail "$1 needs: apt-get install gcc-${gnu//_/-} libc6-dev-$1-cross"
}

check_machine() {
    [[ $(LC_ALL=C readelf --file-header "$2" | grep Machine:) == *" $machine" ]] || fail "$2 is not a program for $1"
}

version=$(sed -n '0,/^version = /s/^version = "\(.*\)"/\1/p' "$(dirname "${BASH_SOURCE[0]}")/../Cargo.toml")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
