"""Private. Kernels, the forward operator, data terms, and estimates of noise and blur."""
