"""Studies from configs: Hydra composes and launches, and results land in folders."""
