# Goes on from the bundled colour model, with painted shapes among the photos.
# Add --data.train_dir, --data.val_dir and, as for the published variant, --trainer.devices 2.
version: 1
model:
  weights: bundled
  loss: restoration
  sweeps: [7, 10]
  lr: 0.0012
  warmup_steps: 50
  decay_steps: 2600
data:
  crop_size: 64
  batch_size: 6
  augment: true
  painted_crops: 1
  val_count: 18
trainer:
  max_steps: 2600
  val_check_interval: 650
  log_every_n_steps: 50
