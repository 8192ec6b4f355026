# The first stage of bundled-v1's colour model. Add --data.train_dir and --data.val_dir.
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
  decay_steps: 21000
  compile: true
data:
  crop_size: 96
  batch_size: 4
  augment: true
trainer:
  max_steps: 21000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: bf16-mixed
