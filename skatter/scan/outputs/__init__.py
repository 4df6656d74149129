"""What a scan writes besides its table of sets: details, carriers, single variants and a dry run."""
