"""SunSpec Modbus TCP: a client for real inverters and batteries, and a server for simulated ones."""
