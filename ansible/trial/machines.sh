# shellcheck shell=bash
# Throwaway Debian machines: each boots systemd from an overlay of one root, and is reached by SSH.
# The caller sets `base`, `work` and `cgroup`, and has sourced lab/network.sh.
# shellcheck disable=SC2154

make_base() {
    local packages=systemd-sysv,dbus,openssh-server,sudo,python3,python3-apt,adduser
    # The machines reach no mirror, so what the playbook would fetch is there already.
    packages+=,nftables,tzdata,$(dpkg-query --search '*/libpcap.so.0.8' | sed -n '1s/:.*//p'),ca-certificates
    [[ $(cat "$base.packages" 2>/dev/null) != "$packages" ]] || return 0
    say "making a Debian root in $base"
    rm -rf --one-file-system "$base"
    mkdir -p "$base"
    debootstrap --variant=minbase --include="$packages" "${base##*/}" "$base" >"$base.log" 2>&1 ||
        fail "debootstrap failed; see $base.log"
    echo "$packages" >"$base.packages"
}

# The folders of this process's control groups, in the hierarchies that systemd manages.
own_cgroups() {
    local mount
    for mount in $(findmnt -nt cgroup2 -o TARGET); do echo "$mount$(sed -n 's/^0:://p' /proc/self/cgroup)"; done
    for mount in $(findmnt -nt cgroup -O name=systemd -o TARGET); do
        echo "$mount$(sed -n 's/^[0-9]*:name=systemd://p' /proc/self/cgroup)"
    done
}

remove_cgroups() {
    local folder
    for folder in $(own_cgroups); do
        [[ ! -d $folder/$cgroup ]] || find "$folder/$cgroup" -depth -type d -delete
    done
}

# add_machine NAME ADDRESS...
add_machine() {
    local root=$work/$1/root
    mkdir -p "$work/$1"/{root,upper,work}
    mount -t overlay overlay -o "lowerdir=$base,upperdir=$work/$1/upper,workdir=$work/$1/work" "$root"
    echo "$1" >"$root/etc/hostname"
    echo "127.0.0.1 localhost $1" >"$root/etc/hosts"
    : >"$root/etc/machine-id"
    : >"$root/etc/resolv.conf"
    : >"$root/etc/apt/sources.list"
    useradd --root "$root" --create-home --password '*' --no-user-group --shell /bin/bash operator
    echo 'operator ALL=(ALL) NOPASSWD: ALL' >"$root/etc/sudoers.d/operator"
    install -D -m 644 "$work/key.pub" "$root/home/operator/.ssh/authorized_keys"
    add_host "$1"
    plug "$1" control lan
    add_addresses "$1" eth0 "${@:2}"
    echo "${2%/*} $(<"$root/etc/ssh/ssh_host_ed25519_key.pub")" >>"$work/known_hosts"
    printf 'Host %s\n  HostName %s\n' "$1" "${2%/*}" >>"$work/ssh_config"
}

# make_untidy MACHINE: what years of use do to a server. Every login and every sudo then prints something.
make_untidy() {
    local root=$work/$1/root
    echo "127.0.0.1 localhost" >"$root/etc/hosts"
    # Or the probe would rightly count the queries of sudo.
    sed -i 's/^hosts:.*/hosts: files/' "$root/etc/nsswitch.conf"
    ln -sf /usr/share/zoneinfo/Asia/Kolkata "$root/etc/localtime"
    cat >"$root/home/operator/.bashrc" <<'END'
echo "Welcome. Mind the change freeze."
export LC_ALL=xx_XX.UTF-8 http_proxy=http://127.0.0.1:9 https_proxy=http://127.0.0.1:9
umask 077
END
    echo 'Defaults env_keep += "http_proxy https_proxy"' >"$root/etc/sudoers.d/proxy"
    echo 'Authorised use only.' >"$root/etc/issue.net"
    echo 'Banner /etc/issue.net' >"$root/etc/ssh/sshd_config.d/banner.conf"
    echo 'deb file:/srv/gone stable main' >"$root/etc/apt/sources.list"
    touch --date '1 year ago' "$root/var/lib/apt/lists"
}

boot() {
    (
        for folder in $(own_cgroups); do
            mkdir -p "$folder/$cgroup/$1"
            echo $BASHPID >"$folder/$cgroup/$1/cgroup.procs"
        done
        exec systemd-nspawn --boot --quiet --register=no --keep-unit --console=read-only --resolv-conf=off \
            --link-journal=no --machine="$1" --directory="$work/$1/root" --capability=CAP_NET_ADMIN \
            --network-namespace-path="/run/netns/$1"
    ) >"$work/$1/console.log" 2>&1 &
    echo $! >"$work/$1/pid"
}

await_boot() {
    eventually log_in "$1" true &>/dev/null || fail "$1 did not boot: $(tail "$work/$1/console.log")"
}

reboot_machine() {
    inside "$1" systemctl poweroff || true
    wait "$(<"$work/$1/pid")" || true
    boot "$1"
    await_boot "$1"
}

prepare_ssh() {
    ssh-keygen -q -t ed25519 -N '' -f "$work/key"
    cat >"$work/ssh_config" <<END
User operator
IdentityFile $work/key
UserKnownHostsFile $work/known_hosts
BatchMode yes
END
}

log_in() { on control ssh -F "$work/ssh_config" "$@"; }

# inside MACHINE COMMAND...: runs it there, as root. It needs no network, and no login adds to what it prints.
inside() {
    local nspawn init
    nspawn=$(<"$work/$1/pid")
    init=$(<"/proc/$nspawn/task/$nspawn/children")
    nsenter --target "${init%% *}" --mount --uts --ipc --net --pid --root --wd \
        env --ignore-environment PATH=/usr/sbin:/usr/bin:/sbin:/bin "${@:2}"
}

cut_off() { ip -n control link set "to-$1" nomaster; }

# Until the bridge has heard from a machine, it floods that one's queries to the others, whose probes count them.
reconnect() {
    ip -n control link set "to-$1" master lan
    await_boot "$1"
}
