"""Frames in, frames out: monitored sets, fits and decisions."""
