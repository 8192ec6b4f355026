# Section 5.3 of the paper: Gaussian blur and noise, with a circular border.
version: 1
simulate: true
task: deblur
kernel: gaussian:1.6
boundary: circular
noise_level: 0.03
sigma: 0.054
rho: 0.075
method: fb-c-i
tol: 1e-5
max_sweeps: 200
