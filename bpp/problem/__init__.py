"""The operator, kernels, noise models, the data term and the starts."""
