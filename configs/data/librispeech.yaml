defaults: [recorded_noise, _self_]
sample_rate: 16000
corpus:
  _target_: torch_robust.data.librispeech
  path: null  # the folder named LibriSpeech; without it, mini LibriSpeech
  train_sentences: null
  dev_sentences: 16
  test_sentences: 75  # null for all
train_noises: ["noise:train/cafe", "noise:train/street", "noise:train/machine"]  # The babble is of test speech.
tuning: {noises: ["noise:dev"]}
tuning_repeats: 1
note: LibriSpeech (Panayotov et al. 2015). Dev and test speakers are not in the training data.
