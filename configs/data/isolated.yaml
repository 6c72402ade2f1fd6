defaults: [recorded_noise, _self_]
sample_rate: 8000
corpus:
  _target_: torch_robust.data.isolated_digits
train_noises: [white]
tuning: {noises: [white]}
tuning_repeats: 1
note: Free Spoken Digit Dataset (Jackson and contributors). The same six speakers are in train, dev and test.
