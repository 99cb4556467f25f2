# The paper's set-up: 10 Hz, and five conjugate-gradient steps on the last 20 points.
# For its agnostic side, add --set learner.sigma=agnostic.
controller:
  law: explicit
mission:
  rate: 10
learner:
  solver: cg
  max_iterations: 5
  window: 20
  inputs: [position, velocity, attitude]
  sigma: split
  beta: 2
