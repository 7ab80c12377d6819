# shellcheck shell=bash
# For scripts that build images: buildah with a store of its own in $scratch, and a Debian 12 to build on. It needs root.
#
#   BASE_IMAGE      an image to build on, such as docker.io/library/debian:bookworm; by default debootstrap makes one
#   DEBIAN_MIRROR   where debootstrap gets its packages; by default, where this machine's apt gets them

((EUID == 0)) || { echo "buildah and debootstrap need root here." >&2; exit 1; }
scripts/apt-install.sh buildah debootstrap

scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/hpcmlmc-image.XXXXXX")

# Isolation by chroot needs no container runtime. Where overlays cannot be mounted, vfs copies every layer, slowly.
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker
buildah=(buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver overlay)
if ! "${buildah[@]}" images &>/dev/null; then
    buildah=(buildah --root "$scratch/copies" --runroot "$scratch/run" --storage-driver vfs)
fi

clean_up() {
    "${buildah[@]}" rm --all >/dev/null || true
    umount --quiet "$scratch/store/overlay" || true
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

# Prints the name of the image to build on.
base_image() {
    [[ -z ${BASE_IMAGE:-} ]] || { echo "$BASE_IMAGE"; return; }
    local container root mirror
    # shellcheck disable=SC2016
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | awk 'NR == 1')}
    [[ -n $mirror ]] || { echo "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR." >&2; return 1; }
    container=$("${buildah[@]}" from scratch) && root=$("${buildah[@]}" mount "$container") || return
    unshare --mount debootstrap --variant=minbase bookworm "$root" "$mirror" >"$scratch/log" 2>&1 \
        || { tail "$scratch/log" >&2; return 1; }

    # As in Debian's own image, no package starts a service, and no downloaded package is kept.
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
    chmod +x "$root/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
    rm -f "$root"/var/cache/apt/archives/*.deb
    # pip reaches its index in the same way as on this machine.
    {
        echo "[global]"
        [[ -z ${PIP_INDEX_URL:-} ]] || echo "index-url = $PIP_INDEX_URL"
        [[ ! -f ${PIP_CERT:-} ]] || { install -m 644 "$PIP_CERT" "$root/etc/pip.pem" && echo "cert = /etc/pip.pem"; }
    } >"$root/etc/pip.conf"

    "${buildah[@]}" config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${buildah[@]}" commit --quiet --rm "$container" localhost/bookworm >/dev/null && echo localhost/bookworm
}
