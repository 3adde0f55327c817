"""Feed a batch in host memory to cores and devices, for `solve_batch`."""
