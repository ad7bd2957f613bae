//! Keeps the manual true: its commands run, its reference of commands is the `--help` text, and
//! its links lead somewhere.
#![cfg(test)]

mod commands;
mod guides;
mod links;
mod page;
