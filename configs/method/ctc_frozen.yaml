# ctc, trained further behind the general front end.
# family: ctc
defaults:
  - parts/ctc_behind_general@ctc_frozen
  - _self_
ctc_frozen:
  trainable: [network]
