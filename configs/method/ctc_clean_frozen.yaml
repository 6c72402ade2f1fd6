# ctc_clean behind the general front end, with no further training.
# family: ctc
defaults:
  - parts/ctc_behind_general@ctc_clean_frozen
  - _self_
ctc_clean_frozen:
  stages: ["${stages.clean}"]
  trainable: []
