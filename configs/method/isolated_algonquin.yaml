# A feature HMM behind Algonquin, decoding one word.
# family: switching
defaults:
  - parts/recognizer@isolated_algonquin.recognizer
  - parts/layer@isolated_algonquin.cleaner
  - _self_
isolated_algonquin:
  _target_: torch_robust.experiments.systems.CleanedSystem
  isolated: true
  recognizer: {states: 10}
  noise_estimator: {_target_: torch_robust.environment.QuietFramesNoise, share: 0.15, reach: 1}
