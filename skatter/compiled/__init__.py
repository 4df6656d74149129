"""What compiled code is built from: Numba's decorator and its cache, vector lanes, and bits."""
