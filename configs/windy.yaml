# A circle through standing eddies and gusts, on the cone law. The bottle comes off halfway.
reference:
  shape: circle
controller:
  law: socp
simulator:
  wind:
    field: 3
    gust: 0.5
  faults:
    payload_drop: {at: 20}
