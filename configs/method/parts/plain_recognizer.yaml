defaults: [recognizer, _self_]
features: {normalize: false}
