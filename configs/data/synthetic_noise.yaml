train_noises: [white, pink, brown, modulated]
extra_noises: []
tuning:
  noises: [white, pink, brown, modulated]
  handset: false
  trim: none
  gain_db: 0
tuning_repeats: 1
sets:
  A: {noises: [white, pink, modulated]}
