# The same, with as many parameters as ctc and the general front end together.
# family: ctc
defaults:
  - parts/ctc@ctc_wide
  - _self_
ctc_wide:
  width: 128
  layers: 7
