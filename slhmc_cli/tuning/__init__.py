"""Finding the keys of [md] from measured forces and counted work, without a clock."""
