defaults: [recorded_noise, _self_]
sample_rate: 8000
corpus:
  _target_: torch_robust.data.digits
  seed: 0
  train_background: [25, 50]
  pauses: null  # a folder of any untrimmed speech, whose pauses then lie under half of the training strings
note: Free Spoken Digit Dataset (Jackson and contributors). The same six speakers are in train, dev and test.
