# Multi-condition training on raw features.
# family: baseline
defaults:
  - parts/recognizer@multi.recognizer
  - _self_
multi:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {variance_floor: 0.01, silence_floor: 0.0, gaussians: 6}
  noisy_copies: 2
