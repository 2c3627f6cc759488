"""`GridController` inside other hosts than mosaik: pandapower's time series, and HELICS."""
