# shellcheck shell=bash
# What the project's shell scripts share. Source it.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

say() {
    printf '%s\n' "$*" >&2
}

die() {
    say "${0##*/}: $*"
    exit 1
}

# Prints the comment at the head of the script, and ends.
show_usage() {
    sed -n '1d; /^#/!q; s/^# \?//p' "$0"
    exit 0
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root, and there is no sudo; run as root: $*"
    fi
}

# Runs a command, and shows its output only if it fails.
quietly() {
    local output status=0
    output=$("$@" 2>&1) || status=$?
    [ "$status" = 0 ] || say "$output"
    return "$status"
}

# Runs a command that needs apt's lists of packages. They may be absent or out of date, so a
# failure earns an update and a second try.
with_package_lists() {
    "$@" >/dev/null 2>&1 && return
    say "Updating the lists of packages"
    quietly as_root apt-get update || say "Some lists could not be updated; trying all the same"
    quietly "$@"
}

# Configures the build folder $1 with the meson options that follow, unless that is done.
configure() {
    local folder=$1
    shift
    if [ ! -e "$folder/build.ninja" ]; then
        quietly meson setup "$folder" "$top" "$@"
    elif [ $# -gt 0 ]; then
        quietly meson configure "$folder" "$@"
    fi
}

# Brings the build folder $1 up to date, or only the meson targets that follow.
compile() {
    say "Building in ${1#"$PWD"/}"
    quietly ninja -C "$1" build.ninja # meson looks targets up in what this writes
    if [ -t 2 ]; then
        meson compile -C "$@" >&2
    else
        quietly meson compile -C "$@"
    fi
}

# Makes all ready for the rig: packages, the private sshd, and the build, or only the given targets.
prepare_rig() {
    LANDLORDFS_BUILD=$(realpath -m "${LANDLORDFS_BUILD:-$top/build}")
    export LANDLORDFS_BUILD
    "$top/scripts/install-packages" build rig
    if ! [ -r /dev/fuse ] || ! [ -w /dev/fuse ]; then
        die "mounting needs /dev/fuse, which is missing or closed to you;" \
            "try 'modprobe fuse' and 'chmod 666 /dev/fuse' as root, or give it to the container"
    fi
    "$top/scripts/unpack-package" openssh-server openssh-sftp-server >/dev/null
    configure "$LANDLORDFS_BUILD"
    compile "$LANDLORDFS_BUILD" "$@"
}

# The sanitizers of gcc 12 and clang 14 crash at start-up where the kernel randomises more than 28
# bits of an address. A container may forbid turning that off.
with_fixed_addresses() {
    if setarch -R true 2>/dev/null; then
        setarch -R "$@"
    else
        "$@"
    fi
}

# Becomes Debian's Python, which is the one that sees Debian's packages, with the rig in its path.
run_python() {
    PYTHONPATH="$top/tests" exec /usr/bin/python3 -P "$@"
}
