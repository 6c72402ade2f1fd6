# ctc, with as many parameters as it and the general front end have together.
# family: ctc
defaults:
  - parts/ctc@ctc_wide
  - _self_
ctc_wide:
  width: 128
  layers: 7
