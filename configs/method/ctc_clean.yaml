# The Conformer, trained on clean speech alone.
# family: ctc
defaults:
  - parts/ctc@ctc_clean
  - _self_
ctc_clean:
  stages: ["${stages.clean}"]
  trainable: []
