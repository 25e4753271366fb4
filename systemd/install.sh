#!/bin/sh
# Installs or upgrades netdensest under /opt/netdensest, and starts it; or rolls it back, or removes it.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR-}
readers=netdensest-config # the group that may read the configuration, which holds secrets
home=$root/opt/netdensest
completion=$root/usr/local/share/bash-completion/completions/netdensest
kept=$root/var/lib/netdensest.rollback # the state from before the last upgrade, and from before each rollback

usage="usage: install.sh INPUT [PORT]
       install.sh --rollback
       install.sh --uninstall [--purge]
INPUT is an interface's name, --flows HOST:PORT or --follow FOLDER.
With a PORT for its console and metrics, it is one of several services, named after its input.
--rollback returns to the release and the state from before the last upgrade.
--purge also deletes the configuration and the state."

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

need_root() {
    [ "$(id -u)" = 0 ] || fail "this changes a system service; run it with sudo"
}

units() {
    find "$root/etc/systemd/system" -mindepth 2 \( -name netdensest.service -o -name 'netdensest@?*.service' \) -printf '%f\n'
}

# Prints the real path of each service's state folder, which systemd keeps in /var/lib/private.
state_folders() {
    for folder in "$root/var/lib/netdensest" "$root"/var/lib/netdensest-*; do
        if [ -d "$folder" ]; then realpath "$folder"; fi
    done
}

# Installs the release, unless it is there already. The earlier one and its state are kept for a rollback.
install_release() {
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    # pip builds in the folder that it is given, and must not leave root's files in the clone.
    (cd "$source" && find pyproject.toml README.md netdensest -type f ! -path '*/__pycache__/*' | LC_ALL=C sort) >"$scratch/files"
    digest=$(cd "$source" && xargs sha256sum <"$scratch/files" | sha256sum)
    [ "$digest" != "$(cat "$home/source-digest" 2>/dev/null)" ] || return 0
    mkdir "$scratch/source"
    tar -C "$source" -cf - -T "$scratch/files" | tar -C "$scratch/source" -xf -
    # The service sees no home folders, so its Python must be the system's.
    python=${PYTHON:-/usr/bin/python3}
    "$python" -m venv "$scratch/venv" || fail "this needs Python 3.11+ with venv (Debian: python3-venv); set PYTHON to choose one"
    "$scratch/venv/bin/pip" wheel --quiet --disable-pip-version-check --wheel-dir "$scratch/wheels" "$scratch/source" ||
        fail "the build failed, and nothing was changed"
    if [ -d "$home" ]; then
        upgraded=$(units)
        for each in $upgraded; do systemctl stop "$each"; done
        rm -rf "$home.previous" "$kept/before-upgrade"
        install -d -m 700 "$kept" "$kept/before-upgrade"
        for folder in $(state_folders); do
            cp -a "$folder" "$kept/before-upgrade" || give_up "there is no room for a copy of the state in $kept"
        done
        mv "$home" "$home.previous"
    fi
    if ! { "$python" -m venv "$home" && "$home/bin/pip" install --quiet --disable-pip-version-check --no-index "$scratch"/wheels/*.whl; }; then
        rm -rf "$home"
        [ ! -d "$home.previous" ] || mv "$home.previous" "$home"
        give_up "the installation failed"
    fi
    echo "$digest" >"$home/source-digest"
}

give_up() {
    for each in $upgraded; do systemctl start "$each" || true; done
    fail "$1; the earlier release stays"
}

roll_back() {
    [ -d "$home.previous" ] || fail "there is no earlier release in $home.previous to return to"
    for file in "$root"/etc/netdensest/*.yaml; do
        (cd / && "$home.previous/bin/python" -m netdensest config check "$file") ||
            fail "the earlier release cannot read $file; remove the newer settings first. Nothing was changed"
    done
    for each in $(units); do systemctl stop "$each"; done
    newer=$kept/newer-$(date +%Y%m%dT%H%M%S)
    install -d -m 700 "$kept" "$newer"
    for folder in $(state_folders); do
        mv "$folder" "$newer"
        [ ! -d "$kept/before-upgrade/${folder##*/}" ] || cp -a "$kept/before-upgrade/${folder##*/}" "$folder"
    done
    rm -rf "$home"
    mv "$home.previous" "$home"
    "$home/bin/netdensest" completion bash >"$completion" 2>/dev/null || rm -f "$completion"
    echo "The earlier release cannot read the checkpoint, the episodes, the memory and the waiting alerts of the newer one."
    echo "It goes on with its own state from before the upgrade. The newer state is kept, whole, in $newer."
    echo "Close by hand any page or rule that the newer release has left open."
    for each in $(units); do systemctl start "$each"; done
}

uninstall() {
    for unit in netdensest.service $(units); do
        systemctl disable --now --quiet "$unit" 2>/dev/null || true
    done
    [ "$(readlink "$root/usr/bin/netdensest")" != /opt/netdensest/bin/netdensest ] || rm "$root/usr/bin/netdensest"
    rm -rf "$home" "$home.previous" "$completion" "$root/usr/local/bin/netdensest" "$root"/var/cache/netdensest* \
        "$root"/var/cache/private/netdensest* "$root"/etc/systemd/system/netdensest*.service \
        "$root"/etc/systemd/system/netdensest*.service.d/install.conf
    rmdir "$root"/etc/systemd/system/netdensest*.service.d 2>/dev/null || true
    systemctl daemon-reload
    if [ "$1" = --purge ]; then
        rm -rf "$root/etc/netdensest" "$root"/etc/systemd/system/netdensest*.service.d "$root"/var/lib/netdensest* "$root"/var/lib/private/netdensest*
        groupdel "$readers" 2>/dev/null || true
        echo "netdensest is removed, with its configuration and state."
    else
        echo "netdensest is removed. /etc/netdensest and /var/lib/netdensest* stay; --purge deletes them."
    fi
}

groups=$readers upgraded="" other_input=""
case "$#:${1-}:${2-}" in
1:--uninstall: | 2:--uninstall:--purge)
    need_root
    uninstall "${2-}"
    exit
    ;;
1:--rollback:)
    need_root
    roll_back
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
install_release
mkdir -p "$root/usr/local/bin" "$root/usr/bin" "$root/etc/netdensest" "$root/etc/systemd/system/$unit.d"
ln -sf /opt/netdensest/bin/netdensest "$root/usr/local/bin/netdensest"
# Some systems leave /usr/local/bin out of sudo's secure_path.
[ -e "$root/usr/bin/netdensest" ] || ln -sf /opt/netdensest/bin/netdensest "$root/usr/bin/netdensest"
mkdir -p "${completion%/*}"
"$home/bin/netdensest" completion bash >"$completion"
install -m 644 "$source/systemd/netdensest.service" "$source/systemd/netdensest@.service" "$root/etc/systemd/system/"
getent group "$readers" >/dev/null || groupadd --system "$readers"
printf '[Service]\nSupplementaryGroups=%s\n' "$groups" >"$root/etc/systemd/system/$unit.d/install.conf"

if [ -e "$config" ]; then
    echo "Keeping the settings in $config."
    "$home/bin/netdensest" config show --config "$config" 2>/dev/null | grep "^$key:" | grep -qF -- "$value" ||
        other_input="They name another input, so $value is not read. Change it in $config, or add a PORT to run a second service."
else
    line="$key: '$(printf %s "$value" | sed "s/'/''/g")'" key=$key port=$port awk '
        $1 == "#" ENVIRON["key"] ":" { $0 = ENVIRON["line"] }
        $1 == "#listen:" && ENVIRON["port"] { $0 = "listen: 127.0.0.1:" ENVIRON["port"] }
        { print }' "$source/config/netdensest.yaml" >"$config"
fi
chgrp "$readers" "$config"
chmod 640 "$config"
"$home/bin/netdensest" config check "$config"

echo "Starting $unit; the first start compiles its kernels."
systemctl daemon-reload
systemctl enable --quiet "$unit"
systemctl restart "$unit"
for each in $upgraded; do systemctl start "$each"; done
systemctl status --no-pager "$unit"
[ -z "$other_input" ] || echo "install.sh: warning: the earlier settings were kept. $other_input" >&2
