defaults: [synthetic_noise, _self_]
sample_rate: 8000
corpus:
  _target_: torch_robust.data.demo
  seed: 0
  train_background: [25, 50]
note: Synthetic speech (espeak-ng) in synthetic noise. These figures show that things work; they are no benchmark.
