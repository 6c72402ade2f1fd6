# Cepstral mean normalisation: the baseline to beat.
defaults:
  - parts/recognizer@cmn.recognizer
  - _self_
cmn:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {silence_floor: 1.0}
