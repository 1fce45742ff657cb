"""The Debian package, installed by dpkg over a private overlay of this system. No systemd runs there."""

import os
import subprocess

from rig import REPO
from rig.gateway import BINARY

PRIVATE_SYSTEM = """
mount -t tmpfs tmpfs "$LAYERS"
mount -t tmpfs tmpfs /run
for folder in etc usr var; do
    mkdir "$LAYERS/$folder" "$LAYERS/$folder.work"
    mount -t overlay overlay -o "lowerdir=/$folder,upperdir=$LAYERS/$folder,workdir=$LAYERS/$folder.work" /$folder
done
config=/etc/genset2mqtt/config.toml
install_package() { dpkg --no-triggers --install "$1"; }
as_service() { setpriv --reuid genset2mqtt --regid genset2mqtt --clear-groups "$@"; }
fails() { ! "$@"; }
"""

FIRST_INSTALL = """
install_package "$NEW" | grep ':8485/'
systemctl is-enabled genset2mqtt
test ! -e $config
fails as_service touch $config
/usr/lib/genset2mqtt/open-for-setup
as_service sh -c "umask 077; echo '# mine' >$config"
timeout 20 sh -c "until [ \\$(stat -c %a $config) = 640 ]; do sleep 0.1; done"
as_service grep mine $config
fails as_service touch $config
fails as_service touch $config.other
dpkg --no-triggers --purge genset2mqtt
test ! -e /etc/genset2mqtt
"""

UPGRADE = """
install_package "$OLD"
echo '# mine' >$config
install_package "$NEW"
/usr/lib/genset2mqtt/open-for-setup
as_service grep mine $config
fails as_service touch $config.other
test "$(systemctl is-enabled genset2mqtt)" = disabled
"""


def old_package(rig, arch):
    """As the released ones, it has the config as a conffile."""
    root = rig.path("old")
    control = f"Package: genset2mqtt\nVersion: 0.0.1\nArchitecture: {arch}\nMaintainer: none\nDescription: old\n"
    config = "etc/genset2mqtt/config.toml"
    for name, text in {"DEBIAN/control": control, "DEBIAN/conffiles": f"/{config}\n", config: "# example\n"}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    subprocess.run(["dpkg-deb", "--build", root], check=True)
    return f"{root}.deb"


def test_a_first_install_offers_set_up_and_an_upgrade_changes_nothing(rig):
    arch = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    subprocess.run(["strip", "-o", binary := rig.path("genset2mqtt"), BINARY[-1]], check=True)
    env = {**os.environ, "DIST": str(rig.folder), "DPKG_DEB_COMPRESSOR_LEVEL": "0"}
    subprocess.run([REPO / "deploy/build-debs.sh", f"{arch}={binary}"], env=env, check=True)
    [new] = rig.folder.glob("genset2mqtt_*.deb")
    (layers := rig.path("layers")).mkdir()
    env |= {"NEW": str(new), "OLD": old_package(rig, arch), "LAYERS": str(layers)}
    private = ["unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    for steps in [FIRST_INSTALL, UPGRADE]:
        subprocess.run([*private, "sh", "-exc", PRIVATE_SYSTEM + steps], env=env, check=True, timeout=120)
