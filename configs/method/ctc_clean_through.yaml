# ctc_clean stays fixed, and the front end is trained for it.
# family: ctc
defaults:
  - parts/ctc_behind_general@ctc_clean_through
  - _self_
ctc_clean_through:
  stages: ["${stages.clean}"]
  trainable: [spectra, features]
