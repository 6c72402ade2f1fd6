# @package _global_
defaults:
  - override /data: digits
  - override /method: [none, cmn, algonquin, model_vts, combined]
name: digits
sets: [A, B, C]
comparisons: [[algonquin, cmn], [model_vts, cmn], [combined, cmn], [combined, model_vts]]
