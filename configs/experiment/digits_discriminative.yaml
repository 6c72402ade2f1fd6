# @package _global_
# The layer trained for a recogniser that stays as clean speech made it.
defaults:
  - override /data: digits
  - override /method: [algonquin, algonquin_discriminative]
name: digits_discriminative
sets: [A, B]
snrs: [20, 15, 10, 5, 0]
comparisons: [[algonquin_discriminative, algonquin], [envem_discriminative, algonquin_discriminative]]
