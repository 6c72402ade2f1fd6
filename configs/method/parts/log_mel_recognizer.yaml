defaults: [recognizer, _self_]
features: {cepstra: null, derivatives: 0, normalize: false}
gaussians: 3
