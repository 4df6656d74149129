"""Files in and out: genotype readers, the store, tables, set files and run folders."""
