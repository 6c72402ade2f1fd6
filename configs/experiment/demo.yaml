# @package _global_
name: demo
prior: {components: 64}
recognizer: {states: 8, gaussians: 2}
