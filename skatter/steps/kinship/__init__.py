"""Finding relatives from genotypes: rare variants nominate pairs, and common variants measure them."""
