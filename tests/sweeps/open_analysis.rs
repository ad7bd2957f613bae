//! Any swept key as an axis, and any column or counter as a metric.
