# Adapt the bundled model, through the solver, to your pictures and your blur. Add --data.train_dir.
version: 1
model:
  weights: bundled
  loss: restoration
  # Each as restore.py's --kernel takes it, such as [psf.tif, "disk:3", "kernels.mat:2"]. Blank: a wide family.
  kernels:
  noise_range: [0.002, 0.06]
  # 1 is deblurring. Blank: [1] with your own kernels, and else 1 to 4.
  scales:
  wrong_kernel: 0.15
  lr: 0.001
  decay_steps: 250
data:
  crop_size: 64
  batch_size: 6
trainer:
  max_steps: 250
  val_check_interval: 125
