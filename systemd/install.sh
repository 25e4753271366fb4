#!/bin/sh
# Installs or upgrades netdensest under /opt/netdensest, and starts it; or removes it.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR-}
readers=netdensest-config # the group that may read the configuration, which holds secrets

usage="usage: install.sh INPUT [PORT]
       install.sh --uninstall [--purge]
INPUT is an interface's name, --flows HOST:PORT or --follow FOLDER.
With a PORT for its page and metrics, it is one of several services, named after its input.
--purge also deletes the configuration and the state."

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

need_root() {
    [ "$(id -u)" = 0 ] || fail "this changes a system service; run it with sudo"
}

uninstall() {
    for unit in netdensest.service $(find "$root/etc/systemd/system" -name 'netdensest@?*.service' -printf '%f\n'); do
        systemctl disable --now --quiet "$unit" 2>/dev/null || true
    done
    rm -rf "$root/opt/netdensest" "$root/usr/local/bin/netdensest" "$root"/var/cache/netdensest* \
        "$root"/var/cache/private/netdensest* "$root"/etc/systemd/system/netdensest*.service \
        "$root"/etc/systemd/system/netdensest*.service.d/install.conf
    rmdir "$root"/etc/systemd/system/netdensest*.service.d 2>/dev/null || true
    systemctl daemon-reload
    if [ "$1" = --purge ]; then
        rm -rf "$root/etc/netdensest" "$root"/var/lib/netdensest* "$root"/var/lib/private/netdensest*
        groupdel "$readers" 2>/dev/null || true
        echo "netdensest is removed, with its configuration and state."
    else
        echo "netdensest is removed. /etc/netdensest and /var/lib/netdensest* stay; --purge deletes them."
    fi
}

groups=$readers
case "$#:${1-}:${2-}" in
1:--uninstall: | 2:--uninstall:--purge)
    need_root
    uninstall "${2-}"
    exit
    ;;
1:-h: | 1:--help:)
    echo "$usage"
    exit
    ;;
[23]:--flows:*)
    echo "$2" | grep -Eqx '[][A-Za-z0-9.:-]*:[0-9]+' || fail "write an address such as 0.0.0.0:6343"
    key=flows value=$2 name=flows-${2##*:} port=${3-}
    ;;
[23]:--follow:*)
    [ -d "$2" ] || fail "there is no folder $2"
    key=follow value=$(cd "$2" && pwd -P) port=${3-}
    case "${value#"$root"}/" in
    /home/* | /root/* | /tmp/* | /var/tmp/*) fail "the service sees no home or temporary folders; use one such as /srv/captures" ;;
    esac
    name=$(basename "$value" | tr -c 'A-Za-z0-9_.\n-' _)
    [ "$(stat -c %g "$value")" = 0 ] || groups="$groups $(stat -c %g "$value")"
    ;;
[12]:[A-Za-z0-9]*)
    case "$1" in *[!A-Za-z0-9_.-]*) fail "write an interface name as \`ip link\` shows it" ;; esac
    key=interface value=$1 name=$1 port=${2-}
    ;;
*) fail "$usage" ;;
esac
case "$port" in *[!0-9]*) fail "the port must be a number, such as 10088" ;; esac
need_root

[ -n "$port" ] || name=netdensest
unit=netdensest${port:+@$name}.service
config=$root/etc/netdensest/$name.yaml

umask 022
# The service sees no home folders, so its Python must be the system's.
"${PYTHON:-/usr/bin/python3}" -m venv "$root/opt/netdensest" ||
    fail "this needs Python 3.11+ with venv (Debian: python3-venv); set PYTHON to choose one"
"$root/opt/netdensest/bin/pip" install --quiet --disable-pip-version-check "$source"
mkdir -p "$root/usr/local/bin" "$root/etc/netdensest" "$root/etc/systemd/system/$unit.d"
ln -sf /opt/netdensest/bin/netdensest "$root/usr/local/bin/netdensest"
install -m 644 "$source/systemd/netdensest.service" "$source/systemd/netdensest@.service" "$root/etc/systemd/system/"
getent group "$readers" >/dev/null || groupadd --system "$readers"
printf '[Service]\nSupplementaryGroups=%s\n' "$groups" >"$root/etc/systemd/system/$unit.d/install.conf"

if [ -e "$config" ]; then
    echo "Keeping the settings in $config."
else
    line="$key: '$(printf %s "$value" | sed "s/'/''/g")'" key=$key port=$port awk '
        $1 == "#" ENVIRON["key"] ":" { $0 = ENVIRON["line"] }
        $1 == "#listen:" && ENVIRON["port"] { $0 = "listen: 127.0.0.1:" ENVIRON["port"] }
        { print }' "$source/config/netdensest.yaml" >"$config"
fi
chgrp "$readers" "$config"
chmod 640 "$config"
"$root/opt/netdensest/bin/netdensest" config check "$config"

echo "Starting $unit; the first start compiles its kernels."
systemctl daemon-reload
systemctl enable --quiet "$unit"
systemctl restart "$unit"
systemctl status --no-pager "$unit"
