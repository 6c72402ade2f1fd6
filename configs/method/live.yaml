# The packaged front end "live", as it is.
# family: packaged
defaults:
  - parts/recognizer@live.recognizer
  - _self_
live:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: live
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
