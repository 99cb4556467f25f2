# A first flight: a short, low hover inside a tight fence, with soft gains.
reference:
  shape: hover
  altitude: 0.8
  duration: 10
controller:
  law: explicit
  bandwidth: 1.5
  gain: 1.2
  max_gain: 1.5
safety:
  radius: 1.5
  ceiling: 1.8
  max_tilt: 20
