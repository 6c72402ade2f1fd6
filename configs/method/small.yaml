# The cheapest front end.
# family: packaged
defaults:
  - parts/recognizer@small.recognizer
  - _self_
small:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: small
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
