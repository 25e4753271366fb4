#!/bin/sh
# Runs the installer for real, under systemd in a throwaway container without a network: a fresh install, and for each
# earlier release an upgrade with its state and a rollback. It needs root, debootstrap and systemd-container.
set -eu
releases="e93769a 8fecb75 c85d2e3"
clone=$(cd "$(dirname "$0")/.." && pwd)
if [ "${1-}" != --inside ]; then
    root=$(mktemp -d -p /var/tmp)
    trap 'rm -rf "$root"' EXIT
    chmod 755 "$root"
    debootstrap --variant=minbase --include=systemd,dbus,python3-venv,procps bookworm "$root" ${MIRROR-} >/dev/null
    mkdir "$root/srv/new"
    git -C "$clone" ls-files | tar -C "$clone" -cf - -T - | tar -C "$root/srv/new" -xf -
    for release in $releases; do
        git -C "$clone" archive --prefix "$release/" "$release" | tar -C "$root/srv" -xf -
    done
    cp -r "$root/srv/new" "$root/srv/build"
    python3 -m pip wheel --quiet --wheel-dir "$root/srv/wheels" "$root/srv/build" setuptools wheel
    rm "$root"/srv/wheels/netdensest-*
    printf '[global]\nno-index = yes\nfind-links = /srv/wheels\n' >"$root/etc/pip.conf"
    cat >"$root/etc/systemd/system/trial.service" <<'UNIT'
[Unit]
SuccessAction=exit
FailureAction=exit
[Service]
ExecStart=/bin/sh /srv/new/benchmarks/installer.sh --inside
StandardOutput=file:/srv/log
UNIT
    # systemd-nspawn needs /run to be a tmpfs, so it gets one in a mount namespace of its own.
    unshare --mount sh -c 'mount -t tmpfs tmpfs /run && exec "$@"' sh \
        systemd-nspawn --quiet --directory "$root" --private-network --register=no --keep-unit --boot --console=pipe -- \
        systemd.wants=trial.service </dev/null >/dev/null || true
    cat "$root/srv/log"
    grep -qx passed "$root/srv/log"
    exit
fi

count() { netdensest episodes list --format json --state-dir /var/lib/netdensest | grep -c '"began"'; }
has_episodes() { for _ in $(seq 120); do [ "$(count 2>/dev/null)" -lt 3 ] || return 0; sleep 1; done; return 1; }
quietly() { "$@" >/srv/last 2>&1 || { cat /srv/last; journalctl -n 20 --no-pager; return 1; }; }

mkdir /srv/captures
cp "$clone/sample_pcaps/demo.pcap.xz" /srv/captures
for release in new $releases; do
    if [ "$release" = e93769a ]; then # its installer takes only an interface
        mkdir -p /etc/netdensest
        echo "follow: /srv/captures" >/etc/netdensest/netdensest.yaml
        quietly "/srv/$release/systemd/install.sh" lo
    else
        quietly "/srv/$release/systemd/install.sh" --follow /srv/captures
    fi
    has_episodes
    systemctl restart netdensest
    sleep 5
    before=$(count)
    echo "$release is installed, and has $before episodes"
    if [ "$release" != new ]; then
        quietly "$clone/systemd/install.sh" --follow /srv/captures
        sleep 5
        [ "$(count)" -ge "$before" ]
        [ -z "$(find /var/lib/netdensest/ -name '*set-aside*')" ]
        [ "$(netdensest --version)" = "$version" ]
        netdensest top all --format csv | grep -q 10.1.11.202 || [ "$release" = e93769a ] # which kept no memory
        echo "upgraded, with $(count) episodes"
        "$clone/systemd/install.sh" --rollback
        systemctl is-active netdensest
        [ "$(count)" -ge "$before" ]
        ls /var/lib/netdensest.rollback/newer-*/netdensest/episodes.sqlite
    else
        version=$(netdensest --version)
        PATH=/usr/sbin:/usr/bin netdensest status || [ $? != 127 ]
    fi
    quietly "$clone/systemd/install.sh" --uninstall --purge
done
[ ! -e "$clone/build" ]
[ ! -e "$clone/netdensest.egg-info" ]
echo passed
