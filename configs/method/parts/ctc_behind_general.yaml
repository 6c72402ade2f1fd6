defaults:
  - ctc
  - _self_
cleaner: {causal: false, channels: 32, width: 128, mel_channels: 16, inference: true}
start_from: general
