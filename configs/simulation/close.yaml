# A near talker and changing noise, at any level. The target keeps the room's early reflections.
_target_: Simulator
late_start: {_target_: Attenuate, probability: 0.5, start_seconds: -0.01, seconds: [0, 1], gain_db: -200}
voice: {_target_: Channel, low_hz: 0, tilt_db: [-2, 2], ripple_db: [0, 3.3]}
room: {_target_: Reverberate, probability: 0.2, responses: $rooms, drr_db: [-2, 20]}
noise:
  _target_: AddNoise
  noises: $noises
  snr_db: [[-5, 10, 0.55], [5, 20, 0.32], [20, 40, 0.08], [40, 80, 0.05]]
  layers: [[1, 1, 0.5], [2, 2, 0.38], [3, 3, 0.12]]
  through:
    _target_: Simulator
    colour: {_target_: Channel, probability: 0.75, low_hz: 0, tilt_db: [-4, 3], ripple_db: [0, 5.7]}
    room: {_target_: Reverberate, probability: 0.3, responses: $rooms, drr_db: [-15, 5]}
    drift: {_target_: Drift, probability: 0.2, depth_db: [1.5, 5.7], hertz: [0.1, 1.2]}
    switch:  # It starts or stops within the clip.
      _target_: Attenuate
      probability: 0.12
      start_seconds: [[-3.6, -0.4, 2], [0.4, 3.6, 1]]
      seconds: 4
      gain_db: -100
      fade_seconds: [[0.001, 0.03, 1], [0.03, 0.6, 1]]
recording:
  _target_: Simulator
  line:
    _target_: OneOf
    wide: {_target_: Simulator, probability: 0.43}
    resampled: {_target_: Channel, probability: 0.5, low_hz: [[0, 0, 11], [100, 400, 1]], tilt_db: 0, ripple_db: 0,
                cutoff_hz: [[8000, 8000, 0.42], [4000, 4000, 0.04], [4000, 8000, 0.04]]}
    telephone: {_target_: Channel, probability: 0.07, low_hz: [100, 400], cutoff_hz: 4000, tilt_db: 0, ripple_db: 0}
  level: {_target_: Gain, gain_db: [-46, -16]}
  mute:
    _target_: Attenuate
    probability: 0.12
    start_seconds: [[-0.01, -0.01, 1], [0.4, 3.6, 1]]
    seconds: [0, 1.2]
    gain_db: -200
    fade_seconds: [[0.0001, 0.0001, 1], [0.05, 1.5, 1]]
  clip: {_target_: Clip, probability: 0.02, depth_db: [2, 10]}
  dither: {_target_: AddNoise, probability: 0.33, noises: white, snr_db: [50, 80]}
  bits: {_target_: Quantize, probability: 0.67, bits: 16}
