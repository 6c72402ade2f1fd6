# An earlier front end.
# family: packaged
defaults:
  - parts/recognizer@general.recognizer
  - _self_
general:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: general
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
