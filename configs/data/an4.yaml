defaults: [recorded_noise, _self_]
sample_rate: 16000
corpus:
  _target_: torch_robust.data.an4
tuning_repeats: 1
note: CMU AN4 (Carnegie Mellon University). Dev and test speakers are not in the training data.
