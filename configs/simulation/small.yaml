# Another voice, microphone and level for each cut of an utterance.
_target_: Simulator
speed: {_target_: ChangeSpeed, factors: [0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15]}
microphone: {_target_: Channel, low_hz: 0, tilt_db: [-2.5, 2.5], ripple_db: [0, 3.3]}
level: {_target_: Gain, gain_db: [-40, -20]}
noise: {_target_: AddNoise, noises: $noises, snr_db: $snr_db, probability: 0.92}
