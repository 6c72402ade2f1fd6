# Stereo-based stochastic mapping, then fMLLR for each speaker.
# family: stereo
defaults:
  - parts/recognizer@ssm_fmllr.recognizer
  - parts/stereo_mapper@ssm_fmllr.mapper
  - _self_
ssm_fmllr:
  _target_: torch_robust.experiments.systems.StereoSystem
  fmllr_prior_frames: 300.0
  recognizer: {silence_floor: 0.0}
  noisy_copies: 2
  iterations: 8
