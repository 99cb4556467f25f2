# A figure-eight on ArduCopter, which finds its own position. Without --connect the simulator imitates ArduCopter.
#   compaware check arducopter --connect tcp:127.0.0.1:5760
#   compaware fly arducopter --connect tcp:127.0.0.1:5760 --mass 3.0 --arm
format_version: 1
link:
  ready_timeout: 60  # its estimator takes about 40 s from power-on to accept GPS
simulator:
  firmware: arducopter
