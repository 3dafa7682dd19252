#!/usr/bin/env bash
# Build or check the image, with Docker where an engine answers and otherwise with buildah.
# Usage: image.sh build | check [demo] [tests] | wheels
# IMAGE names the image, BASE its base, and WHEELS a folder of wheels to install from.
set -euo pipefail
cd "$(dirname "$0")/.."
image=${IMAGE:-dkfem}
fail() { echo "$*" >&2; exit 1; }
has_engine() { docker info >/dev/null 2>&1; }
buildah() { BUILDAH_ISOLATION=chroot command buildah --storage-driver vfs "$@"; }

# Fill build/wheels for the image's Python, unless it already holds these pins.
wheels() {
    cmp -s requirements.txt build/wheels/requirements.txt && return
    rm -f build/wheels/*.whl
    local platforms=(--platform manylinux2014_x86_64)
    for glibc in $(seq 17 41); do platforms+=(--platform "manylinux_2_${glibc}_x86_64"); done
    python=$(scripts/find_python.sh 3.13 3.12 3.11) || python=python3
    "$python" -m pip download --quiet --no-deps --only-binary :all: --python-version 3.13 \
        "${platforms[@]}" --dest build/wheels -r requirements.txt
    cp requirements.txt build/wheels/
}

# A Debian 13 base made from packages, for machines that reach no image registry.
local_base() {
    buildah inspect --type image "$1" >/dev/null 2>&1 && return
    command -v mmdebstrap >/dev/null || fail "Install mmdebstrap, or name a base image in BASE."
    mmdebstrap --quiet --variant=minbase trixie "$work/base.tar"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$work/base.tar" /
    buildah commit --quiet --rm "$container" "$1"
    container=
}

build() {
    if has_engine; then
        docker build --platform linux/amd64 -f docker/Dockerfile -t "$image" \
            ${BASE:+--build-arg "BASE=$BASE"} ${WHEELS:+--build-context "wheels=$WHEELS"} .
        return
    fi
    type -P buildah >/dev/null ||
        fail "No Docker engine answers. Start one, or: sudo apt-get install buildah mmdebstrap"
    [ -n "${BASE:-}" ] || local_base localhost/dkfem-base
    [ -n "${WHEELS:-}" ] || wheels
    previous=$(buildah images --quiet "localhost/$image" 2>/dev/null) || true
    buildah build --layers --force-rm -f docker/Dockerfile -t "$image" \
        --build-arg "BASE=${BASE:-localhost/dkfem-base}" \
        --build-context "wheels=${WHEELS:-build/wheels}" .
    # The vfs driver keeps each layer as a full copy, so drop the image that this one replaces.
    [ -z "$previous" ] || [ "$previous" = "$(buildah images --quiet "localhost/$image")" ] ||
        buildah rmi "$previous" >/dev/null || true
}

# Run a command in the image as the given user, with the scratch folder as its out/.
inside() {
    local user=$1
    shift
    if has_engine; then
        docker run --rm --shm-size 1g --user "$user" -v "$work:/dkfem/out" "$image" "$@"
    else
        container=${container:-$(buildah from --pull-never "localhost/$image")}
        buildah run --user "$user" -v "$work:/dkfem/out" "$container" -- \
            /dkfem/docker/entrypoint.sh "$@"
    fi
}

check_demo() {
    # As the caller, or for root as a user that the image has never heard of.
    local user
    user=$(id -u):$(id -g)
    [ "$(id -u)" != 0 ] || { user=4321:4321 && chown "$user" "$work"; }
    inside "$user" dkfem doctor
    for name in first second; do
        inside "$user" mpirun -n 2 python demos/sheep_spread.py --seed 1 --out "out/$name"
    done
    inside "$user" python -c '
import xarray
first, second = (xarray.load_dataset(f"out/{name}/result.nc") for name in ("first", "second"))
xarray.testing.assert_equal(first, second)
print("Two runs on two ranks gave identical data.")'
    inside "$user" dkfem example iberia out/study
    inside "$user" mpirun -n 2 dkfem fit out/study/iberia.toml --runs 30 --out out/fit
    ls "$work"/first/*.png "$work"/fit/fit.html
}

check_tests() {
    chmod a+rwx "$work"
    inside dkfem pytest -n 2
}

work=$(mktemp -d) container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null; rm -rf "$work"' EXIT
case ${1:-} in
build | wheels) "$1" ;;
check)
    shift
    [ $# -gt 0 ] || set -- demo tests
    for part in "$@"; do "check_$part"; done
    ;;
*) fail "Usage: $0 build | check [demo] [tests] | wheels" ;;
esac
