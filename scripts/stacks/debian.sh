# The stages of build-firedrake that compile PETSc against Debian's libraries.

[ -e /etc/debian_version ] && command -v apt-get >/dev/null ||
    refuse "the build needs Debian's packages"
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    refuse "python3 must be Python 3.11 or later"
[ -e "$STACK/log/system_packages.done" ] || [ "$(id -u)" = 0 ] || command -v sudo >/dev/null ||
    refuse "installing Debian's packages needs root or sudo"

PETSC=3.26.0
PREFIX=$STACK/venv
JOBS=$(($(nproc) + 1))
STAGES=(system_packages virtual_environment petsc_source petsc_configure
    petsc_compile bindings firedrake environment_file)
NOTICE="  - with apt, as root: compilers, Open MPI, HDF5, MUMPS, hypre and their dependencies;
  - into $STACK (about 2 GB):
    PETSc $PETSC, Firedrake $FIREDRAKE, the development tools and, if it has wheels, Netgen.
It takes about 12 minutes on two cores, once."

# Prints the lines that make the stack active.
activation() {
    cat <<END
export PETSC_DIR="$STACK/petsc-$PETSC" PETSC_ARCH=opt
export VIRTUAL_ENV="$PREFIX" PATH="$PREFIX/bin:\$PATH"
END
}

system_packages() {
    local sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    # apt refuses to run until an interrupted installation is finished.
    $sudo env DEBIAN_FRONTEND=noninteractive dpkg --configure -a
    $sudo apt-get update
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        build-essential gfortran pkg-config bison flex ninja-build zlib1g-dev \
        python3-dev python3-venv \
        libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libhwloc-dev \
        libmumps-ptscotch-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev \
        libmetis-dev libsuitesparse-dev libhypre-dev
}

virtual_environment() {
    rm -rf "$PREFIX"
    hash -r
    python3 -m venv "$PREFIX"
    hash -r
    cp "$SCRIPTS/constraints.txt" "$PREFIX/constraints.txt"
    pip install -U pip numpy mpi4py "${BUILD_TOOLS[@]}"
}

# `pip install petsc` cannot take configure options that hold spaces and cannot
# resume, so its source archive is built in place instead.
petsc_source() {
    pip download --no-deps --no-build-isolation --no-binary petsc -d "$STACK" "petsc==$PETSC"
    tar -xzf "$STACK/petsc-$PETSC.tar.gz" -C "$STACK"
    if dpkg --compare-versions "$(dpkg-query -Wf '${Version}' libhypre-dev)" lt 2.31; then
        adapt_petsc_to_old_hypre
    fi
}

# Debian 12's hypre 2.26 lacks the iterative ILU set-up and two accessors.
# BoomerAMG itself is untouched; the missing options raise "unsupported".
adapt_petsc_to_old_hypre() {
    local pc=$PETSC_DIR/src/ksp/pc/impls/hypre/impl/ihypre.c
    local refuse='SETERRQ(PETSC_COMM_SELF, PETSC_ERR_SUP, "iterative ILU setup needs a newer hypre");'
    local view='static PetscErrorCode PCView_HYPRE_ILU(PC pc, PetscViewer viewer)'
    sed -i "/^$view\$/,/^}/c\\$view { return PETSC_SUCCESS; }" "$pc"
    sed -i -e 's/hypre_IntArrayDataI(\([^,]*\), \([a-z]*\))/hypre_IntArrayData(\1)[\2]/' \
        -e "s/PetscCallHYPRE(HYPRE_ILUSetIterativeSetup[A-Za-z]*(.*));/$refuse/" "$pc"
    sed -i -E -e "s/PetscCallHYPRE\((HYPRE|hypre)_BoomerAMGSetILUIterSetup.*/$refuse/" \
        -e '/hypre_ParAMGDataILUIterSetup/,+1d' "$pc"
    sed -i 's/HYPRE_IJMatrixGetValues2(hA->ij, 1, ncols, rows, NULL, /HYPRE_IJMatrixGetValues(hA->ij, 1, ncols, rows, /' \
        "$PETSC_DIR/src/mat/impls/hypre/mhypre.c"
}

petsc_configure() {
    cd "$PETSC_DIR"
    python ./configure PETSC_ARCH=opt --with-debugging=0 --with-fortran-bindings=0 \
        --with-x=0 --with-c2html=0 --with-make-np="$JOBS" \
        COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
        "CPPFLAGS=-DHYPRE_INT_MAX=INT_MAX -DHYPRE_INT_MIN=INT_MIN" \
        --with-zlib --with-metis --with-mumps \
        --with-hdf5-dir="/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi" \
        --with-hypre-include=/usr/include/hypre --with-hypre-lib=-lHYPRE \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib='[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]' \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib='[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so]'
}

petsc_compile() {
    make -C "$PETSC_DIR" all
}

bindings() {
    HDF5_PKGCONFIG_NAME=hdf5-openmpi build_binding h5py &
    local h5py=$!
    build_binding petsc4py
    wait $h5py
}
