# ctc_through, where the network also gets the variance.
# family: ctc
defaults:
  - parts/ctc_behind_general@ctc_variance
  - _self_
ctc_variance:
  trainable: [network, spectra, features]
  variance: true
