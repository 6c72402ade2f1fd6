# The noise of the benchmarks. Fitting and tuning use only noise:train and noise:extra.
train_noises: ["noise:train"]
extra_noises: ["noise:extra"]
tuning:
  noises: ["noise:train", "noise:extra"]
  handset: false
  trim: none
  gain_db: 0
tuning_repeats: 2  # how many noises each dev speaker is mixed with at each SNR
sets:
  A: {noises: ["noise:test-a"]}
  B: {noises: ["noise:test-b"]}
  C: {noises: ["noise:test-a/babble", "noise:test-a/street"], handset: true}
  quiet: {noises: ["noise:test-a"], trim: start, gain_db: -20}
  tight: {noises: ["noise:test-a"], trim: both, gain_db: -20}
  white: {noises: [white]}
  music: {noises: ["noise:test-b/music"]}
  seen: {noises: ["noise:train"]}
  extra: {noises: ["noise:extra"]}
