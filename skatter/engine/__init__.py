"""What every job shares: tasks on Dask, parts that resume, and gathering them."""
