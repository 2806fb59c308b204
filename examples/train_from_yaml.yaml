seed_everything: 0
model:
  n_features: 4
  hidden: [32, 32]
  lr: 0.005
data:
  queries: 200
trainer:
  max_epochs: 6
  devices: 1
  logger: false
  enable_checkpointing: false
  enable_progress_bar: false
  callbacks:
    - {class_path: tcpr_lightning.RankIntervalCallback, init_args: {top_k: 3, verbose: true}}
