# @package _global_
# The keys of the experiments that fit and score methods on a corpus.
front_end:  # the arguments of MelFrontEnd
  bands: null  # 23 below 16 kHz, else 40
  window_seconds: 0.025
  hop_seconds: 0.01
  low_hz: 64.0
  high_hz: null
  preemphasis: 0.97

network:
  width: 128
  layers: 5
  # In training: none; recorded, the training noises; varied, with more, altered and synthetic ones;
  # or, at 16 kHz, general, which is all that the front end of that name learnt from.
  noise: varied
  components: 32  # of the speech prior in front of it

prior:
  components: 256  # of the mixture over clean speech

# Word insertion penalties. Each method keeps the one that is best in the dev conditions of data.tuning.
penalties: [-16, -8, 0, 5, 10, 15, 22, 32, 45, 65, 90, 130, 180, 250]

split: test
sets: [A]  # the test conditions, as data.sets defines them
snrs: [20, 15, 10, 5, 0, -5]
stretches: 1  # how many excerpts of each noise every utterance is mixed with; more narrow the intervals
baseline: null  # every method is compared with it; null is cmn, else none, else the first method
comparisons: [[algonquin, cmn], [model_vts, cmn]]  # further pairs, as [method, baseline]
summary_only: false  # print no table of noise by SNR

# The network of a ctc method first learns alone. From scratch in noise, it hardly finds its alignments.
stages:
  clean: {steps: 1200, learning_rate: 0.004, noise: none}
  noisy: {steps: 2400, learning_rate: 0.004, noise: "${network.noise}"}
