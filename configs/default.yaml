# What `compaware fly` does with no config: a figure-eight with a sloshing load. Copy it to start your own.
reference:
  shape: figure_eight
  width: 2.4
  altitude: 1.2
  period: 8
  duration: 30
controller:
  law: auto
learner:
  window: 2000
  rank: 64
safety:
  radius: 3
  ceiling: 2.5
