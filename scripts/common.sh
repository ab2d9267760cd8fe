# Sourced by the other scripts, from the project's root.

SYSTEM_PYTHON=/usr/bin/python3
export PIP_DISABLE_PIP_VERSION_CHECK=1

say() { printf '\n==> %s\n' "$*"; }

install_debian_packages() {
    local missing=() sudo=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "Installing Debian packages: ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# make_environment FOLDER [VENV OPTIONS]
make_environment() {
    [[ -x $1/bin/pip ]] || "$SYSTEM_PYTHON" -m venv "${@:2}" "$1"
}

# pip_install FOLDER REQUIREMENTS...
pip_install() {
    say "Installing into $1: ${*:2}"
    "$1/bin/python" -m pip install --quiet "${@:2}"
}

# Debian's PETSc bindings are built for Debian's NumPy, so that one has to stay.
make_debian_petsc_environment() {
    make_environment .venv-petsc --system-site-packages
    pip_install .venv-petsc "numpy==$("$SYSTEM_PYTHON" -I -c 'import numpy; print(numpy.__version__)')" "$@"
}

# The PETSC_DIR of a Debian build: real, complex or 64-real.
debian_petsc_dir() {
    dpkg-query -W -f '${db:Status-Abbrev} ${Package}\n' "python3-petsc4py-$1[0-9]*" | awk '$1 == "ii" { print $2 }' |
        xargs dpkg -L | sed -n 's|/lib/python3/dist-packages/petsc4py$||p' | sort | tail -n 1
}

allow_open_mpi_anywhere() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
}

# Leaves one wheel in dist/, unless that is newer than the source.
build_wheel() {
    install_debian_packages python3-venv
    make_environment .venv
    local wheels=(dist/*.whl)
    [[ -e ${wheels[0]} && -z $(find cholsolve petsc_plugin pyproject.toml -newer "${wheels[0]}" -type f -not -path '*/__pycache__/*') ]] && return
    say "Building a wheel"
    rm -rf dist
    .venv/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist .
}

# make_conda_environment FOLDER PACKAGES...
make_conda_environment() {
    say "Installing into $1: ${*:2}"
    [[ -d $1/conda-meta ]] || micromamba create -q -y -p "$PWD/$1" --override-channels -c conda-forge pip "${@:2}"
}

# in_conda_environment FOLDER COMMAND...
in_conda_environment() {
    env -u PETSC_DIR -u SLEPC_DIR micromamba run -p "$PWD/$1" "${@:2}"
}

# install_wheel FOLDER REQUIREMENTS...
install_wheel() {
    build_wheel
    pip_install "$1" --force-reinstall --no-deps dist/*.whl
    pip_install "$1" dist/*.whl "${@:2}"
}

make_packages_environment() {
    make_conda_environment .venv-packages python=3.12 fenics-dolfinx=0.11 c-compiler sfepy numba
    install_wheel .venv-packages pytest hypothesis scikit-fem felupe fipy pymatsolver
    allow_open_mpi_anywhere
}

# Later versions of LaPy no longer use scikit-sparse, whose own tests need pkg_resources.
make_sksparse_environment() {
    install_debian_packages python3-venv python3-dev gcc libsuitesparse-dev
    make_environment .venv-sksparse
    pip_install .venv-sksparse --editable '.[test]' scikit-sparse==0.4.16 lapy==1.3.0 pygam pymoto 'setuptools<81'
}

# The +cpu makes pip refuse a CUDA build, which is several GB. JAX is a CPU build unless it is asked for more.
make_frameworks_environment() {
    install_debian_packages python3-venv python3-dev g++  # for torch.compile
    make_environment .venv-frameworks
    pip_install .venv-frameworks --editable '.[jax,examples]' pytest pytest-xdist hypothesis
    if ! pip_install .venv-frameworks torch==2.13.0+cpu; then
        echo "pip finds no CPU build of torch: set PIP_EXTRA_INDEX_URL to PyTorch's index of them" >&2
        return 1
    fi
}
