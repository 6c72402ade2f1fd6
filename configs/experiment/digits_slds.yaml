# @package _global_
# Tables I and II of Mesot and Barber (2007). For coloured noise, add sets=[A] method=[ar_slds,ar_slds_coloured].
defaults:
  - override /data: isolated
  - override /method:
      - isolated_subtraction
      - isolated_algonquin
      - sar_hmm
      - sar_hmm_matched
      - ar_slds
name: digits_slds
sets: [white]
snrs: [25, 20, 10, 0]
comparisons: [[ar_slds, sar_hmm], [ar_slds, isolated_subtraction], [ar_slds_coloured, ar_slds]]
