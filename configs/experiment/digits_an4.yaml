# @package _global_
# Across corpora: the model of experiment=digits, scored on other speakers through another microphone.
defaults:
  - override /data: digits
  - override /method: [none, cmn, algonquin, model_vts, combined]
name: digits_an4
data:
  scored_corpus: {_target_: torch_robust.data.an4_digits}
  note: Trained and tuned on the Free Spoken Digit Dataset (Jackson and contributors); scored on CMU AN4.
sets: [B]
snrs: [20, 15, 10, 5, 0]
comparisons: [[algonquin, cmn], [model_vts, cmn], [combined, cmn], [combined, model_vts]]
