"""A shorter way through Numba's compiler, which gives the same results in a third of the time.

    dispatcher    a kernel as Python and other kernels see it
    compiling     the steps below, in order
    translation   bytecode to typed statements, by only those of Numba's passes that kernels need
    lowering      typed statements to LLVM's instructions, with `context`, `shortcuts` and `references`
    machine_code  LLVM's optimiser, once for each kernel that Python calls

It subclasses Numba's internals, so `kernel.py` uses it only with the versions of Numba that it names. Nothing
in Numba is patched, so a user's own functions are not affected. `SKATTER_PLAIN_NUMBA=1` turns it off.
"""
