# Cepstral mean normalisation subtracts the mean of each recording's features. It is the baseline to beat.
# family: baseline
defaults:
  - parts/recognizer@cmn.recognizer
  - _self_
cmn:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
