#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that are missing, and does nothing if none is.
set -euo pipefail

packages=(
    build-essential gfortran flex bison pkg-config ninja-build patchelf
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libhwloc-dev libmumps-ptscotch-dev
    libptscotch-dev libscalapack-openmpi-dev libmetis-dev libsuitesparse-dev zlib1g-dev
    # The gmsh package links to these even when it opens no window.
    libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1
)
command -v git >/dev/null || packages+=(git ca-certificates)
command -v cmake >/dev/null || packages+=(cmake)
python=$(command -v "${FEMOM_PYTHON:-python3}" || echo /usr/bin/python3)
if [[ $python == /usr/bin/python3* || $python == /bin/python3* ]]; then
    packages+=("$(basename "$python")"{,-dev,-venv})
fi

if ! command -v dpkg-query >/dev/null; then
    echo "make install needs Debian or Ubuntu. Elsewhere, install Firedrake and then femom: see docs/install.md." >&2
    exit 1
fi
installed=$(dpkg-query --show --showformat '${db:Status-Status} ${Package}\n' "${packages[@]}" 2>/dev/null || true)
missing=()
for package in "${packages[@]}"; do
    grep -qxF "installed $package" <<<"$installed" || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=(env DEBIAN_FRONTEND=noninteractive)
if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
        echo "System packages are missing, and there is no sudo. Ask for: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    as_root=(sudo "${as_root[@]}")
fi
echo "==> Installing system packages: ${missing[*]}"
# An interrupted earlier run leaves packages half configured, and apt then refuses to start.
"${as_root[@]}" dpkg --configure --pending || true
"${as_root[@]}" apt-get update -q || echo "Some package lists could not be updated; trying with those at hand."
"${as_root[@]}" apt-get install -qy --no-install-recommends -o DPkg::Lock::Timeout=300 "${missing[@]}"
