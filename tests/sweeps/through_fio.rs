//! What is measured, and doubted, when a group of jobs goes through fio.
