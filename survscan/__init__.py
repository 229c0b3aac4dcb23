"""Genome-wide association scans of time-to-event traits. The command is the public interface; modules are internal."""

__version__ = "0.1.0"
