# Section 5.4 of the paper: super-resolution by 2, with a circular border.
version: 1
simulate: true
task: sr
scale: 2
kernel: gaussian:1.6
boundary: circular
noise_level: 0.03
sigma: 0.06
rho: 0.065
method: fb-c-i
tol: 1e-5
max_sweeps: 200
