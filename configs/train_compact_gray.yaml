# The first stage of bundled-v1's grey model, which starts from the colour one. Add --data.train_dir and --data.val_dir.
version: 1
model:
  weights: checkpoints/v1/gsdrunet-compact-color.safetensors
  channels: 1
  lr: 0.002
  weight_decay: 0.02
  warmup_steps: 50
  decay_steps: 4000
  compile: true
data:
  crop_size: 96
  batch_size: 4
  augment: true
trainer:
  max_steps: 4000
  val_check_interval: 1000
  log_every_n_steps: 50
  precision: bf16-mixed
