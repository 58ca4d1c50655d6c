"""What lies between the actors. It carries their bytes, with loss and delay.

`radio` is between the controller and its endpoints, `serial_line` between an endpoint and an emulated meter,
and `plc` is the power line of G3 endpoints.
"""
