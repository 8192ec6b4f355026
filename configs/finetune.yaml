# Adapt the bundled model to one kind of picture. Add --data.train_dir.
version: 1
model:
  weights: bundled
  lr: 0.002
  decay_steps: 600
data:
  crop_size: 96
  batch_size: 4
trainer:
  max_steps: 600
  val_check_interval: 150
