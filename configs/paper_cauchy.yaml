# Section 5.5 of the paper: Gaussian blur and Cauchy noise, on 16 blocks.
version: 1
simulate: true
task: deblur
kernel: gaussian:1.6
boundary: circular
noise: cauchy
noise_level: 0.01
sigma: 0.09
rho: 200  # the paper's 100 goes with a data term half the size of this one
method: gd-bb-i
blocks: 16
tol: 1e-5
max_sweeps: 100
