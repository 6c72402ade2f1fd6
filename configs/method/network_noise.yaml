# A second network predicts the noise of each frame, and all learn together.
# family: network
defaults:
  - parts/network_behind_algonquin@network_noise
  - _self_
network_noise:
  noise_estimator: {_target_: torch_robust.environment.NoiseNetwork, components: 1, width: 64, layers: 5}
  trainable: [speech, likelihood, temperature]
  clean_weight: 0.3
  noise_weight: 0.3
