"""Training the two learned estimates, the noise network and the judge of kernels, on the simulated camera."""
