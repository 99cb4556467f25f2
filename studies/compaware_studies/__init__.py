"""The studies behind `compaware reproduce`.

`scalar`, `pendulum` and `quadrotor` repeat the experiments of Cao et al. (2024), and `wall` tests control barrier
functions in flight. Each has a `run` that writes a run folder, which `build_report` turns into a page.
"""
