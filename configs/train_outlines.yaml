# The third stage of the bundled colour model: through the solver, with painted shapes among the photos.
# Add --data.train_dir and --data.val_dir, and the second stage's result as --model.weights.
version: 1
model:
  loss: restoration
  sweeps: [7, 10]
  lr: 0.0012
  warmup_steps: 50
  decay_steps: 7000
data:
  crop_size: 64
  batch_size: 6
  augment: true
  painted_crops: 1
  val_count: 18
trainer:
  devices: 2
  max_steps: 7000
  val_check_interval: 1000
  log_every_n_steps: 50
