# An earlier causal front end.
# family: packaged
defaults:
  - parts/recognizer@live.recognizer
  - _self_
live:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: live
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
