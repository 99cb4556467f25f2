# A figure-eight on PX4, which finds its own position. Without --connect the simulator imitates PX4.
#   compaware check px4 --connect udp:127.0.0.1:14540
#   compaware fly px4 --connect udp:127.0.0.1:14540 --mass 1.0 --arm
format_version: 1
simulator:
  firmware: px4
