# The scenes of rooms.yaml, with talkers who take turns, music alone, and radio and telephone lines.
defaults: [rooms, _self_]
noisy:
  kind:
    near: {probability: 0.38}
    far: {probability: 0.27}
    whine: {probability: 0.09}
    song: {probability: 0.07}
    pause: {probability: 0.01}
    # A distant voice is to go only if it runs on beneath the talker, so this talker is there from the start.
    television:
      talker: {late_start: null, turn: {start_seconds: [1.5, 3]}}
    turns:  # Either may be near or far, and the answer is up to 20 dB softer or louder.
      _target_: Simulator
      probability: 0.09
      talkers:
        _target_: torch_robust.training.scenes.Together
        first:
          _target_: Simulator
          voice: &voice ${simulation.noisy.kind.near.talker.voice}
          stop: {_target_: Attenuate, start_seconds: [1.2, 2.1], seconds: 4, gain_db: -200}
          room: &room {_target_: Reverberate, probability: 0.75, responses: $rooms, drr_db: [-13, 15]}
          level: {_target_: Gain, gain_db: -5}
        second:
          _target_: Simulator
          talker: {_target_: torch_robust.training.scenes.OtherTalker, speech: $speech}
          voice: *voice
          start: {_target_: Attenuate, start_seconds: -0.01, seconds: [1.9, 2.6], gain_db: -200}
          room: *room
          level: {_target_: Gain, gain_db: [[-25, -5, 3], [-5, 15, 1]]}
      noise: &noise
        _target_: AddNoise
        noises: $noises
        snr_db: [[8, 25, 1], [25, 50, 1]]
        layers: [1, 2]
        through: ${simulation.noisy.kind.near.noise.through}
    music:
      _target_: Simulator
      probability: 0.04
      music: {<<: *noise, noises: $music, snr_db: [0, 10], layers: 1}
      noise: {<<: *noise, probability: 0.4, snr_db: [15, 45]}
      talker: {_target_: torch_robust.training.scenes.NoTalker}
  recording:
    line:
      wide: {probability: 0.41}
      resampled: {probability: 0.48, cutoff_hz: [[8000, 8000, 0.42], [4000, 4000, 0.02], [4000, 8000, 0.04]]}
      telephone: {probability: 0.03}
      call:
        _target_: Simulator
        probability: 0.04
        compressor: {_target_: torch_robust.training.scenes.Compress, ratio: [1, 2.5]}
        hiss: {_target_: AddNoise, noises: [white, pink], snr_db: [20, 45]}
        band: {_target_: Channel, low_hz: [200, 350], high_hz: [3200, 3800], cutoff_hz: 4000, ripple_db: [0, 2]}
      radio:
        _target_: Simulator
        probability: 0.04
        microphone: {_target_: Channel, low_hz: [200, 500], tilt_db: [0, 5], ripple_db: [0, 5]}
        compressor: {_target_: torch_robust.training.scenes.Compress, ratio: [1.5, 5]}
        limiter: {_target_: Clip, probability: 0.6, depth_db: [2, 10]}
        fading: {_target_: Drift, probability: 0.3, depth_db: [1, 4], hertz: [0.3, 4]}
        static: {_target_: AddNoise, noises: [white, pink, modulated, bursts], snr_db: [3, 28], layers: [1, 2]}
        whistle: {_target_: AddNoise, probability: 0.2, noises: $whines, snr_db: [10, 30]}
        band: {_target_: Channel, low_hz: [200, 400], high_hz: [2400, 3400], cutoff_hz: 4000}
