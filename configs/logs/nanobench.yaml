# The raw CSV files of NanoBench, by Syed Izzat Ullah and Jose Baca: a Crazyflie 2.1 under Vicon.
# Their state columns have our names. Thrust comes from the motor commands and the battery voltage.
mass: 0.027
log:
  thrust:
    columns: [motor_motor_m1, motor_motor_m2, motor_motor_m3, motor_motor_m4]
    full: 65535
    voltage: pwr_pm_vbat
    exponent: 2
    gain: 0.28146  # fitted on a circle flight
    unit: acceleration
