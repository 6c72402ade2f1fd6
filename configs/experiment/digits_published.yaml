# @package _global_
# The contested claims of digits_thesis with no setting that the thesis lacks: a temperature of 1, and powers that add.
defaults:
  - override /data: digits
  - override /method: [vts1_thesis, algonquin_first, algonquin_split2, algonquin_cepstral, envem]
name: digits_published
method:
  vts1_thesis:
    cleaner: &flat {temperature: 1.0, exponent: 1.0, error_variance: 0.05}
  algonquin_cepstral:
    cleaner: *flat
  algonquin_first:
    cleaner: &layer {temperature: 1.0, likelihood: {exponent: 1.0, error_variance: 0.05}}
  algonquin_split2:
    cleaner: *layer
  envem:
    cleaner: {layer: *layer}
sets: [B]
snrs: [20, 15, 10, 5, 0]
stretches: 2
summary_only: true
comparisons:
  - [algonquin_first, vts1_thesis]
  - [algonquin_split2, algonquin_first]
  - [algonquin_cepstral, algonquin_first]
  - [envem, algonquin_first]
