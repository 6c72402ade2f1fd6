# @package _global_
defaults:
  - override /data: digits
name: digits
sets: [A, B, C]
