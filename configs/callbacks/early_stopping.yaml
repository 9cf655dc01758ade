early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation/nmse_db
  patience: 5
  check_on_train_epoch_end: false # only after a validation
