# Goes on from the result of train_outlines.yaml, with soft crops on some steps. It takes the same options.
version: 1
model:
  weights: runs/outlines/weights.safetensors
  loss: restoration
  sweeps: [7, 10]
  lr: 0.0007
  warmup_steps: 30
  decay_steps: 1400
  wrong_kernel: 0.25
data:
  crop_size: 64
  batch_size: 6
  augment: true
  painted_crops: 1
  soft_share: 0.2
  val_count: 18
trainer:
  max_steps: 1400
  val_check_interval: 700
  log_every_n_steps: 50
