"""The tables of settings that scenario files and mosaik scripts share, each with its checks and defaults."""
