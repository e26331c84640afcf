"""Everything that is compiled. Its rooms build on each other: compiler, groups, layout, kernels."""
