# The recommended front end.
# family: packaged
defaults:
  - parts/recognizer@general-v2.recognizer
  - _self_
general-v2:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: general-v2
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
