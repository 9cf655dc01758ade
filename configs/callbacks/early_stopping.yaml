early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation/nmse_db
  patience: 5
