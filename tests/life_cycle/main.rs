//! What every command owes its user: no process is left behind, and no result is lost.
//! These tests measure nothing.
#![cfg(test)]

mod folders;
mod orphans;
mod verbose;
