# The mapping adapts from utterance to utterance of a speaker.
# family: stereo
defaults:
  - parts/recognizer@adaptive_ssm.recognizer
  - parts/stereo_mapper@adaptive_ssm.mapper.mapper
  - _self_
adaptive_ssm:
  _target_: torch_robust.experiments.systems.StereoSystem
  recognizer: {silence_floor: 0.0}
  noisy_copies: 2
  iterations: 8
  mapper:
    _target_: torch_robust.stereo.AdaptiveStereoMapper
    strength: 1000.0
