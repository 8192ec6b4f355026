# The second stage on a GPU: through the solver. Add --model.weights, --data.train_dir and --data.val_dir.
version: 1
model:
  loss: restoration
  batched: true
  lr: 0.002
  warmup_steps: 30
  minutes: 9
data:
  crop_size: 72
  batch_size: 72
  augment: true
  val_count: 18
  num_workers: 7
trainer:
  val_check_interval: 1000
  log_every_n_steps: 50
