# @package _global_
# Adaptive stereo mapping as Maymon et al. (2013) test it: pairs at 10 to 25 dB, then minutes of each speaker in one
# new noise at 5 to 8 dB.
defaults:
  - override /data: digits
  - override /method: [ssm, adaptive_ssm, ssm_fmllr, adaptive_ssm_fmllr]
name: digits_adaptation
method:
  ssm: &pairs {pair_snrs: [10, 15, 20, 25]}
  adaptive_ssm: *pairs
  ssm_fmllr: *pairs
  adaptive_ssm_fmllr: *pairs
sets: [B]
snrs: [8, 5]
stretches: 5
summary_only: true
data: {tuning_repeats: 1}
comparisons: [[adaptive_ssm, ssm], [ssm_fmllr, ssm], [adaptive_ssm_fmllr, ssm_fmllr]]
