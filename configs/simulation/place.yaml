# For adapt: the noise of one place, with a few others, so that the model forgets less.
_target_: Simulator
late_start: {_target_: Attenuate, probability: 0.5, start_seconds: -0.01, seconds: [0, 1], gain_db: -200}
voice: {_target_: Channel, low_hz: 0, tilt_db: [-2, 2], ripple_db: [0, 3.3]}
kind:
  _target_: OneOf
  near: &near
    _target_: AddNoise
    probability: 0.64
    noises: $noises
    snr_db: [-4, 14]
    through: {_target_: Channel, low_hz: 0, tilt_db: [-1, 1], ripple_db: [0, 2.5]}
  far:
    _target_: Simulator
    probability: 0.18
    room: {_target_: Reverberate, responses: $rooms, drr_db: [-10, 8]}
    noise: {<<: *near, probability: 1, snr_db: [4, 22]}
  elsewhere: {_target_: AddNoise, probability: 0.1, noises: $other_noises, snr_db: [-4, 14]}
  quiet:
    _target_: Simulator
    probability: 0.08
    noise: {<<: *near, probability: 1, snr_db: [35, 70]}
    target: {_target_: torch_robust.training.scenes.KeepAll}
level: {_target_: Gain, gain_db: -30}
