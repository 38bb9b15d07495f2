"""When kernels are loaded. This can be set before numba is imported."""

# Only where nobody waits for a volume: a kernel that is put off may have to be compiled mid-run.
may_put_off = False
