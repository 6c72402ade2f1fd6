# For the methods that learn by gradients. $noises is the kind that each one's key "noise" names.
_target_: Simulator
noise: {_target_: AddNoise, noises: $noises, snr_db: [-5, 20], probability: 0.92}
