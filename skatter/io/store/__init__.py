"""The carrier store: who carries each variant, as ragged arrays in a Zarr group."""
