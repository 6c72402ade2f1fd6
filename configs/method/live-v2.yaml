# The causal front end.
# family: packaged
defaults:
  - parts/recognizer@live-v2.recognizer
  - _self_
live-v2:
  _target_: torch_robust.experiments.systems.FrontEndSystem
  front_end: live-v2
  recognizer: {variance_floor: 0.5, silence_floor: 1.1}
