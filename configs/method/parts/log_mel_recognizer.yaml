defaults: [recognizer, _self_]
features: {cepstra: null, derivatives: 0, normalize: false}
variance_floor: 0.1
silence_floor: 0.0
