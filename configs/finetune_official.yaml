# Fine-tune the official GS-DRUNet (17 M weights, one download). Add --data.train_dir. It wants a GPU.
version: 1
model:
  weights: official
  lr: 0.0002
  warmup_steps: 100
  decay_steps: 2000
data:
  crop_size: 128
  batch_size: 8
trainer:
  max_steps: 2000
  val_check_interval: 200
