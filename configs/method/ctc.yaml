# A Conformer that spells, trained on noisy speech.
# family: ctc
defaults:
  - parts/ctc@ctc
  - _self_
ctc:
  trainable: [network]
