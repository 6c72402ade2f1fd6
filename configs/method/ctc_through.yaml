# ctc_frozen, where the front end learns too.
# family: ctc
defaults:
  - parts/ctc_behind_general@ctc_through
  - _self_
ctc_through:
  trainable: [network, spectra, features]
