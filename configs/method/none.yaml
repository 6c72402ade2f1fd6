# The recogniser alone, with no defence against noise.
# family: baseline
defaults:
  - parts/plain_recognizer@none.recognizer
  - _self_
none:
  _target_: torch_robust.experiments.systems.CleanedSystem
  recognizer: {variance_floor: 0.5}
