# Mean normalisation, then fMLLR for each speaker.
# family: baseline
defaults:
  - parts/recognizer@cmn_fmllr.recognizer
  - _self_
cmn_fmllr:
  _target_: torch_robust.experiments.systems.StereoSystem
  fmllr_prior_frames: 300.0
