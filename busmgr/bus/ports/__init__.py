"""The ways of reaching a line: a serial port, a gateway, or anything that acts like one."""
