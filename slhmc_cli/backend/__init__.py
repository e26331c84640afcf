"""SIMD types, groups, the lattice layout and the compiled kernels."""
