"""What the Hydra configs run. Its interface is the configs and the command line, not these modules."""
