# The stages of build-firedrake that take PETSc and the compilers from conda-forge.

PREFIX=$STACK/conda
STAGES=(conda_packages build_tools bindings firedrake environment_file)
NOTICE="  - into $STACK (about 3 GB), with $CONDA and pip:
    compilers, Open MPI, PETSc, Firedrake $FIREDRAKE, the development tools and,
    if it has wheels, Netgen.
It takes about four minutes on two cores, once."

# Prints the lines that make the stack active.
activation() {
    cat <<END
export CONDA_PREFIX="$PREFIX" PATH="$PREFIX/bin:\$PATH"
export PETSC_DIR="$PREFIX" PETSC_ARCH=
# The packages in the user's home belong to another Python.
export PYTHONNOUSERSITE=1
# Open MPI 5's other way to pair interfaces prints notices where there is no network.
export OMPI_MCA_reachable=\${OMPI_MCA_reachable:-weighted}
END
    # PyOP2 knows gcc only by that name, and under conda's it omits -shared.
    [ "$(uname)" != Linux ] || echo "export OMPI_CC=gcc OMPI_CXX=g++"
}

conda_packages() {
    rm -rf "$PREFIX"
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$CONDA" env create --prefix "$PREFIX" --file "$SCRIPTS/../environment.yml"
}

build_tools() {
    cp "$SCRIPTS/constraints.txt" "$PREFIX"
    pip install -U pip "${BUILD_TOOLS[@]}"
}

# conda-forge has no h5py for PETSc's HDF5.
bindings() {
    HDF5_DIR=$PREFIX build_binding h5py
}
