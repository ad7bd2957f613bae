//! The Powenetics v2, on a serial port or relayed over TCP.

mod client;
pub(crate) mod packet;
mod relay;
mod serial;
mod server;

use std::path::Path;

use anyhow::Result;
pub use server::Relay;

use crate::Meter;

pub const NAME: &str = "powenetics";
pub const RELAY_PORT: u16 = 7373;

/// The rails, in the order of a packet.
pub(crate) const RAILS: [&str; 13] = [
    "atx-3.3v",
    "atx-5v-standby",
    "atx-12v",
    "atx-5v",
    "eps-12v-1",
    "atx12vo-12v-standby",
    "eps-12v-3",
    "eps-12v-2",
    "pcie-12v-3",
    "pcie-12v-2",
    "pcie-slot-3.3v",
    "pcie-slot-12v",
    "pcie-12v-1",
];

pub fn on_serial(name: &str, device: &Path) -> Result<Meter> {
    Meter::start(name, RAILS.map(String::from).into(), serial::TIMING, serial::Serial::new(device))
}

/// `address` is the `host:port` of a [`Relay`].
pub fn over_tcp(name: &str, address: &str) -> Result<Meter> {
    Meter::start(name, RAILS.map(String::from).into(), client::TIMING, client::Client::new(address))
}
