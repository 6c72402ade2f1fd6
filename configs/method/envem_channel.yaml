# Noise and channel are learnt together, in place of mean normalisation.
# family: environment
defaults:
  - parts/plain_recognizer@envem_channel.recognizer
  - parts/layer@envem_channel.cleaner.layer
  - _self_
envem_channel:
  _target_: torch_robust.experiments.systems.CleanedSystem
  noise_estimator: {_target_: torch_robust.environment.FirstFramesNoise, frames: 20, variance_floor: 0.05}
  cleaner:
    _target_: torch_robust.EnvEM
    iterations: 3
    learn_channel: true
    direct: true
    channel_prior_variance: 1.0
