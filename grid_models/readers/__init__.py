"""Readers of prices, profiles and charging logs, as users have them. docs/data.md gives the rules."""

from grid_models.readers.series_files import read_columns, read_series
from grid_models.readers.session_files import read_sessions
from grid_models.readers.session_log import SessionLog
from grid_models.readers.text import read_text
from grid_models.readers.zones import parse_time

__all__ = ["SessionLog", "parse_time", "read_columns", "read_series", "read_sessions", "read_text"]
