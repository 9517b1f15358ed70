"""Simulated readers, each speaking its real wire protocol."""
