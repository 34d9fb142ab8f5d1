"""Find the diffusion runs in a dataset, by the names of its files."""
