# The learning controller against the three baselines, in still air and in gusts, with the sloshing load.
cases:
  learning: {controller.law: explicit}
  observer: {controller.law: observer}
  pid: {controller.law: pid}
  nominal: {controller.law: nominal}
grid:
  simulator.wind.gust: [0, 2]
seeds: 3
