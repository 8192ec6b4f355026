"""Training the noise network, and the judge and the chooser of kernels, on the simulated camera."""
