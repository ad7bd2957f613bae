//! Sweeps that are extended, or whose failed runs are done again.
