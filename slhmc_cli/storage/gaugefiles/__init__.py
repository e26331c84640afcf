"""The gauge-file formats that lattice codes exchange."""
