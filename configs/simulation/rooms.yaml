# Near and far talkers whose late reverberation is to go with the noise, and quiet recordings that are to pass.
_target_: OneOf
noisy:
  _target_: Simulator
  probability: 0.9
  kind:
    _target_: OneOf
    near:
      _target_: Simulator
      probability: 0.32
      talker: &talker
        _target_: Simulator
        late_start: {_target_: Attenuate, probability: 0.5, start_seconds: -0.01, seconds: [0, 1], gain_db: -200}
        drift: {_target_: Drift, probability: 0.25, depth_db: [0.7, 5]}
        turn:  # The talker stops or turns away, or has not begun yet.
          _target_: Attenuate
          probability: 0.15
          start_seconds: [[-3, -1, 1], [1, 3, 1]]
          seconds: 4
          gain_db: [[-200, -200, 1], [-20, -6, 2]]
        voice: {_target_: Channel, low_hz: 0, tilt_db: [-2, 2], ripple_db: [0, 3.3]}
      room: &near_room {_target_: Reverberate, probability: 0.2, responses: $rooms, drr_db: [4, 20]}
      noise: &noise
        _target_: AddNoise
        noises: $noises
        snr_db: [[-5, 10, 0.66], [5, 20, 0.28], [18, 30, 0.06]]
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
    far:
      _target_: Simulator
      probability: 0.29
      talker: *talker
      room: {_target_: Reverberate, responses: $rooms, drr_db: [-13, 4]}
      noise: {<<: *noise, snr_db: [[-2, 10, 0.27], [8, 22, 0.55], [20, 45, 0.18]]}
    television:
      _target_: Simulator
      probability: 0.05
      talker: *talker
      noise: {<<: *noise, snr_db: [5, 40]}
      other:
        _target_: AddNoise
        noises: $speech
        snr_db: [8, 22]
        through:
          _target_: Simulator
          colour: {_target_: Channel, low_hz: 0, tilt_db: [-3, 1], ripple_db: [0, 5]}
          room: {_target_: Reverberate, responses: $rooms, drr_db: [-15, -3]}
    whine:
      _target_: Simulator
      probability: 0.13
      talker: *talker
      room: {_target_: Reverberate, probability: 0.5, responses: $rooms, drr_db: [-13, 10]}
      noise: {<<: *noise, snr_db: [20, 80]}
      whine: {_target_: AddNoise, noises: $whines, snr_db: [-2, 24]}
    song:  # Otherwise nearly every clear note would be an instrument's, and a singer would be removed too.
      _target_: Simulator
      probability: 0.09
      singer: {_target_: torch_robust.training.scenes.OtherTalker, speech: $singing}
      talker: *talker
      room: *near_room
      noise: {<<: *noise, snr_db: [15, 45]}
      whine: {_target_: AddNoise, probability: 0.16, noises: $whines, snr_db: [-2, 24]}
    pause:
      _target_: Simulator
      probability: 0.02
      noise: *noise
      talker: {_target_: torch_robust.training.scenes.NoTalker}
  recording: &recording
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
quiet:
  _target_: Simulator
  probability: 0.1
  microphone: {_target_: torch_robust.training.scenes.OtherTalker, probability: 0.6, speech: $quiet_speech}
  talker:
    <<: *talker
    voice: {_target_: Channel, low_hz: 0, tilt_db: [-3, 3], ripple_db: [0, 5]}
  room: {_target_: Reverberate, probability: 0.25, responses: $rooms, drr_db: [12, 25]}
  noise: {<<: *noise, snr_db: [[32, 45, 1], [45, 80, 1]]}
  recording:
    <<: *recording
    clip: {_target_: Clip, probability: 0.1, depth_db: [1, 8]}
  target: {_target_: torch_robust.training.scenes.KeepAll}
