# @package _global_
# Table 1 of Maymon et al. (2013), with SPLICE beside it.
defaults:
  - override /data: digits
  - override /method:
      - none
      - cmn
      - algonquin
      - splice
      - ssm
      - adaptive_ssm
      - cmn_fmllr
      - ssm_fmllr
      - adaptive_ssm_fmllr
name: digits_stereo
sets: [A, B, C]
snrs: [20, 15, 10, 5, 0]
summary_only: true
data: {tuning_repeats: 1}
comparisons: [[ssm, cmn], [ssm, splice], [adaptive_ssm, ssm], [ssm_fmllr, ssm], [adaptive_ssm_fmllr, ssm_fmllr]]
