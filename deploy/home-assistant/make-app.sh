#!/usr/bin/env bash
# Makes the Home Assistant app: a folder to copy to /addons, which builds there with nothing to download.
#
#   deploy/home-assistant/make-app.sh FOLDER ARCH[=BINARY]...      ARCH is arm64 or amd64, as for stage-image.sh
#
# The Supervisor takes every config.yaml in a repository for an app, and this one cannot build without its programs.
# So it is app.yaml here, and gets its real name in FOLDER.
set -euo pipefail
here=$(dirname "$0")
umask 022
# shellcheck source=deploy/common.sh
. "$here/../common.sh"

[ $# -ge 2 ] || fail "give a folder and architectures, as in: $0 dist/addons/genset2mqtt arm64 amd64"
folder=$1
shift
declare -A names=([arm64]=aarch64 [amd64]=amd64)
for each; do
    [ -n "${names[${each%%=*}]-}" ] || fail "Home Assistant runs apps only on arm64 and amd64, not on ${each%%=*}"
done

"$here/../stage-image.sh" "$work" "$@"
mkdir -p "$folder"
cp "$here"/{Dockerfile,DOCS.md,icon.png} "$folder"
{
    cat "$here/app.yaml"
    printf 'version: "%s"\narch:\n' "$version"
    for each; do
        arch=${each%%=*}
        mv "$work/root-$arch.tar" "$folder/root-${names[$arch]}.tar"
        echo "  - ${names[$arch]}"
    done
} >"$folder/config.yaml"
