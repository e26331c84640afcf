"""Where sites are kept, and which thread sweeps which of them."""
