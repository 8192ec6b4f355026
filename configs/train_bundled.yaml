# The second stage of the bundled colour model: through the solver. Add --model.weights and the two folders.
version: 1
model:
  loss: restoration
  lr: 0.002
  weight_decay: 0.02
  warmup_steps: 50
  decay_steps: 7000
data:
  crop_size: 64
  batch_size: 2
  augment: true
  detail: 3
  val_count: 18
trainer:
  max_steps: 7000
  val_check_interval: 500
  log_every_n_steps: 50
