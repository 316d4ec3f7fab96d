#!/usr/bin/env bash
# Cross-compile the native code for arm64, and run tests on it under qemu. It needs Debian 12 with
#   dpkg --add-architecture arm64 && apt-get update && apt-get install g++-aarch64-linux-gnu qemu-user
# Its arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=${ARM_DIR:-$PWD/build/arm64}
root=$work/root

if [ ! -e "$work/ready" ]; then
    mkdir -p "$root"
    packages=(python3.11-minimal libpython3.11-{minimal,stdlib,dev} libc6 libgcc-s1 libstdc++6
        libexpat1 zlib1g libffi8 libssl3 libbz2-1.0 liblzma5 libuuid1 libcrypt1)
    (cd "$work" && apt-get download -qq "${packages[@]/%/:arm64}")
    for package in "$work"/*.deb; do dpkg -x "$package" "$root"; done
    python3 -m pip install --quiet --target "$work/site" --only-binary :all: --python-version 3.11 \
        --platform={manylinux2014,manylinux_2_27,manylinux_2_28}_aarch64 \
        jax array-api-compat array-api-strict tqdm pytest pytest-timeout
    touch "$work/ready"
fi

rm -rf "$work/copy" && mkdir "$work/copy"
git ls-files | xargs cp --parents -t "$work/copy"
cd "$work/copy"
native=src/perpax/_native
aarch64-linux-gnu-g++ -std=c++17 -O2 -w -Wno-psabi -ffp-contract=fast -fno-math-errno -fPIC -shared \
    -I"$work/site/jaxlib/include" -I"$root/usr/include/python3.11" -idirafter "$root/usr/include" \
    $native/*/*.cc -o $native/_compiled.abi3.so

export PYTHONHOME=$root/usr PYTHONPATH=src:$work/site
arm=(qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/python3.11")
"${arm[@]}" -c "from perpax._native import library; assert library.compiled()"
"${arm[@]}" -m pytest -o addopts= "$@"
