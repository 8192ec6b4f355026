# The chooser of kernels. Add --data.train_dir and --data.val_dir. Train it again whenever the judge or a search changes.
version: 1
network: chooser
model:
  lr: 0.05
  decay_steps: 600
data:
  batch_size: 96
  val_batches: 1
trainer:
  max_steps: 600
  val_check_interval: 600
  log_every_n_steps: 20
  precision: 32-true
