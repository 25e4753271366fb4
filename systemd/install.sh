#!/bin/sh
# Installs or upgrades netdensest under /opt/netdensest, and starts it.
#   install.sh INTERFACE         as netdensest.service
#   install.sh INTERFACE PORT    as netdensest@INTERFACE.service, for one of several links
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

case "$#:${1-}" in [12]:[A-Za-z0-9]*) ;; *) fail "usage: install.sh INTERFACE [PORT]" ;; esac
case "$1" in *[!A-Za-z0-9_.-]*) fail "write an interface name as \`ip link\` shows it" ;; esac
case "${2-0}" in '' | *[!0-9]*) fail "the port must be a number, such as 10088" ;; esac
[ "$(id -u)" = 0 ] || fail "this installs a system service; run it with sudo"

unit=netdensest${2:+@$1}.service
config=/etc/netdensest/$([ $# = 2 ] && echo "$1" || echo netdensest).yaml

umask 022
# The service sees no home folders, so its Python must be the system's.
"${PYTHON:-/usr/bin/python3}" -m venv /opt/netdensest ||
    fail "this needs Python 3.11+ with venv (Debian: python3-venv); set PYTHON to choose one"
/opt/netdensest/bin/pip install --quiet --disable-pip-version-check "$source"
ln -sf /opt/netdensest/bin/netdensest /usr/local/bin/netdensest
install -m 644 "$source/systemd/netdensest.service" "$source/systemd/netdensest@.service" /etc/systemd/system/

mkdir -p /etc/netdensest
if [ -e "$config" ]; then
    echo "Keeping $config as it is."
else
    sed -e "s/^#interface:.*/interface: $1/" -e "${2:+s/^#listen:.*/listen: 127.0.0.1:$2/}" \
        "$source/config/netdensest.yaml" >"$config"
fi

echo "Starting $unit; the first start compiles its kernels."
systemctl daemon-reload
systemctl enable --quiet "$unit"
systemctl restart "$unit"
systemctl status --no-pager "$unit"
