# A figure-eight on ArduCopter under motion capture. For a real vehicle, copy this and name your system under `mocap`.
format_version: 1
mocap:
  source: simulator  # or vicon, optitrack, qualisys, vrpn, nokov, motionanalysis
  # host: the address of its server
  # body: the name of the vehicle's rigid body
  up: z
link:
  ready_timeout: 60
simulator:
  firmware: arducopter
