# The judge of kernels. Add --data.train_dir and --data.val_dir.
version: 1
network: judge
model:
  decay_steps: 20000
data:
  batch_size: 10
  val_batches: 30
trainer:
  max_steps: 20000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: 32-true
