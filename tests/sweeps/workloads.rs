//! Job files and commands on the targets of a config.
