# The noise network. Add --data.train_dir and --data.val_dir.
version: 1
network: noise
model:
  decay_steps: 30000
data:
  batch_size: 16
  val_batches: 25
trainer:
  max_steps: 30000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: 32-true
