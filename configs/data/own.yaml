# Your own corpus; see docs/data.md.
defaults: [synthetic_noise, _self_]
sample_rate: 16000
corpus:
  _target_: torch_robust.data.from_manifests
  train: null # evaluate needs none for a stored model, or a pretrained recogniser behind packaged front ends
  test: null  # a tenth of train, unless given
  dev: null   # likewise
  lazy: false # leave the training audio on disk
note: The column "clean" is the test data with no noise added; of pairs, it is the noisy side.
