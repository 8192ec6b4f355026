# The second stage of bundled-v2's colour model: through the solver. Add --data.train_dir and --data.val_dir.
version: 1
model:
  weights: bundled-v1
  loss: restoration
  lr: 0.0012
  warmup_steps: 50
  decay_steps: 6000
data:
  crop_size: 64
  batch_size: 6
  augment: true
  val_count: 18
trainer:
  max_steps: 6000
  val_check_interval: 1000
  log_every_n_steps: 50
