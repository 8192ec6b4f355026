# The first stage on a GPU, for a network of the bundled size. Add --data.train_dir and --data.val_dir.
version: 1
model:
  weights: none
  channels: 3
  nc: [32, 64, 96, 128]
  nb: 1
  sigma_max: 0.2353  # 60/255
  lr: 0.006
  weight_decay: 0.02
  warmup_steps: 50
  minutes: 12
  compile: true
data:
  on_device: true
  crop_size: 96
  batch_size: 192
  augment: true
  drawn_share: 0.15
trainer:
  val_check_interval: 5000
  log_every_n_steps: 100
  precision: bf16-mixed
  benchmark: true
