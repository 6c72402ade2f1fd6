# The mapping adapts from utterance to utterance of a speaker, then fMLLR for each speaker.
# family: stereo
defaults:
  - parts/recognizer@adaptive_ssm_fmllr.recognizer
  - parts/stereo_mapper@adaptive_ssm_fmllr.mapper.mapper
  - _self_
adaptive_ssm_fmllr:
  _target_: torch_robust.experiments.systems.StereoSystem
  fmllr_prior_frames: 300.0
  recognizer: {silence_floor: 0.0}
  noisy_copies: 2
  iterations: 8
  mapper:
    _target_: torch_robust.stereo.AdaptiveStereoMapper
    strength: 1000.0
