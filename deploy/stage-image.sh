#!/usr/bin/env bash
# Makes the folder that the image is built from: the Dockerfile, and one archive of files for each architecture.
#
#   deploy/stage-image.sh FOLDER ARCH[=BINARY]...      ARCH is arm64, armhf or amd64
#
# With no BINARY, it is taken from the package that deploy/build-debs.sh left in dist/. The libraries are those of this
# machine's compiler for that architecture, and the time zones and CA roots are this machine's.
set -euo pipefail
deploy=$(dirname "$0")
umask 022
# shellcheck source=deploy/common.sh
. "$deploy/common.sh"

stage() {
    local arch=$1 binary=$2 root=$work/$1 loader library
    name_targets "$arch"
    need_compiler "$arch"
    if [ -z "$binary" ]; then
        local deb=$deploy/../dist/genset2mqtt_${version}_$arch.deb
        [ -f "$deb" ] || fail "there is no $arch package in dist/; run: deploy/build-debs.sh $arch"
        dpkg-deb --extract "$deb" "$work/package-$arch"
        binary=$work/package-$arch/usr/bin/genset2mqtt
    fi
    check_machine "$arch" "$binary"
    install -D "$binary" "$root/usr/bin/genset2mqtt"
    loader=$(LC_ALL=C readelf --program-headers "$binary" | sed -n 's/.*interpreter: \(.*\)]/\1/p')
    [ -z "$loader" ] || install -D "$("$gnu-gcc" -print-file-name="${loader##*/}")" "$root$loader"
    for library in $(LC_ALL=C readelf --dynamic "$binary" | sed -n 's/.*(NEEDED).*\[\(.*\)]/\1/p'); do
        install -D "$("$gnu-gcc" -print-file-name="$library")" "$root/lib/$gnu/$library"
    done

    install -D -m 644 -t "$root/etc/ssl/certs" /etc/ssl/certs/ca-certificates.crt
    install -D -m 644 "$deploy/../LICENSE" "$root/usr/share/doc/genset2mqtt/copyright"
    for package in libc6 libgcc-s1 ca-certificates tzdata; do
        [ ! -f "/usr/share/doc/$package/copyright" ] || install -D -m 644 -t "$root/usr/share/doc/$package" "/usr/share/doc/$package/copyright"
    done
    cp -a /usr/share/zoneinfo "$root/usr/share"
    rm -rf "$root"/usr/share/zoneinfo/{posix,right,localtime}
    ln -s /usr/share/zoneinfo/Etc/UTC "$root/etc/localtime"
    printf '%s\n' root:x:0:0::/:/nonexistent genset2mqtt:x:65532:65532::/var/lib/genset2mqtt:/nonexistent >"$root/etc/passwd"
    printf '%s\n' root:x:0: genset2mqtt:x:65532: >"$root/etc/group"
    install -d -m 1777 "$root/tmp"
    install -d "$root/var/lib"

    # An archive keeps its owners and modes, even when it is copied by a Windows share.
    local archive=$folder/root-$platform.tar
    tar --create --file "$archive" --directory "$root" --owner 0 --group 0 --numeric-owner .
    install -d -m 750 "$root/etc/genset2mqtt" "$root/var/lib/genset2mqtt"
    tar --append --file "$archive" --directory "$root" --owner 65532 --group 65532 --numeric-owner ./etc/genset2mqtt ./var/lib/genset2mqtt
}

[ $# -ge 2 ] || fail "give a folder and architectures, as in: $0 dist/image arm64 armhf amd64"
folder=$1
shift
mkdir -p "$folder"
for each; do
    IFS='=' read -r arch binary <<<"$each"
    stage "$arch" "$binary"
done
cp "$deploy/Dockerfile" "$folder"
