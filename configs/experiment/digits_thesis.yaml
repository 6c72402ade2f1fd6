# @package _global_
# The claims of Kristjansson (2002), one comparison each.
defaults:
  - override /data: digits
  - override /method:
      - none
      - cmn
      - spectral_subtraction
      - vts0
      - vts1
      - vts1_thesis
      - algonquin
      - algonquin_first
      - algonquin_plain
      - algonquin_true_noise
      - algonquin_split2
      - algonquin_split4
      - algonquin_cepstral
      - algonquin_dynamic
      - algonquin_online
      - algonquin_uncertain
      - envem
      - envem_channel
      - log_mel_point
      - log_mel_soft
      - multi
      - multi_first
      - multi_cleaned
name: digits_thesis
sets: [B]
stretches: 2
snrs: [20, 15, 10, 5, 0]
summary_only: true
comparisons:
  - [algonquin_first, spectral_subtraction]
  - [algonquin_first, vts1_thesis]
  - [algonquin_first, vts1]
  - [vts1, vts0]
  - [algonquin_true_noise, algonquin_first]
  - [algonquin_split2, algonquin_first]
  - [algonquin_split4, algonquin_first]
  - [algonquin_cepstral, algonquin_first]
  - [algonquin_dynamic, algonquin_first]
  - [algonquin_online, algonquin_first]
  - [algonquin_uncertain, algonquin_first]
  - [envem, algonquin_first]
  - [envem_channel, algonquin_plain]
  - [log_mel_soft, log_mel_point]
  - [multi_first, algonquin_first]
  - [multi_cleaned, algonquin]
  - [multi_cleaned, multi]
