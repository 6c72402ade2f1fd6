# The values come from joint.noise, joint.snrs and joint.rooms.
_target_: OneOf
close:
  _target_: Simulator
  probability: $close
  noise: {_target_: AddNoise, noises: $noises, snr_db: $snr_db, probability: 0.92}
far:
  _target_: Simulator
  probability: $rooms
  room: {_target_: Reverberate, rt60: [[0.2, 0.55, 0.5], [0.55, 1.4, 0.5]], drr_db: [-12, 4]}
  noise: {_target_: AddNoise, noises: $noises, snr_db: $room_snr_db, probability: 0.92}
