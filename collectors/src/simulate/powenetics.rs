//! A Powenetics v2 on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::pty::openpty;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use nix::unistd::ttyname;

use super::model::{Machine, Step};
use super::{Model, Simulator};
use crate::powenetics::packet::{Packet, START};

const PACKETS_PER_SECOND: f64 = 1000.0;
/// Each rail's millivolts, its share of idle power, and its share of the load's.
const RAILS: [(u16, f64, f64); 13] = [
    (3300, 0.05, 0.0),
    (5000, 0.01, 0.0),
    (12_000, 0.32, 0.1),
    (5000, 0.10, 0.0),
    (12_000, 0.26, 0.45),
    (0, 0.0, 0.0),
    (0, 0.0, 0.0),
    (12_000, 0.26, 0.45),
    (0, 0.0, 0.0),
    (0, 0.0, 0.0),
    (0, 0.0, 0.0),
    (0, 0.0, 0.0),
    (0, 0.0, 0.0),
];

/// It greets, waits for the start commands, and then streams for good, in bursts `pause` apart.
pub fn powenetics(model: &Model, pause: Duration) -> Result<Simulator> {
    let terminal = openpty(None, None).context("cannot make a pseudo-terminal")?;
    let mut settings = tcgetattr(&terminal.slave)?;
    cfmakeraw(&mut settings);
    tcsetattr(&terminal.slave, SetArg::TCSANOW, &settings)?;
    fcntl(&terminal.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    for end in [&terminal.master, &terminal.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    }
    let address = ttyname(&terminal.slave)?.display().to_string();
    let (mut port, kept_open) = (File::from(terminal.master), terminal.slave);
    port.write_all(b"PMD is ready!")?;

    let (mut machine, mut heard, mut streaming) = (Machine::new(model)?, Vec::new(), false);
    let (mut sequence, mut owed) = (0u16, 0.0);
    Ok(Simulator::start(address, pause, move || {
        let (_, step) = (&kept_open, machine.step());
        let mut commands = [0; 64];
        if let Ok(len) = port.read(&mut commands) {
            heard.extend_from_slice(&commands[..len]);
            streaming |= heard.windows(8).any(|window| window == START.as_flattened());
            heard.drain(..heard.len().saturating_sub(7));
        }
        owed = if streaming { (owed + step.seconds * PACKETS_PER_SECOND).min(5000.0) } else { 0.0 };
        let mut bytes = Vec::new();
        while owed >= 1.0 {
            (sequence, owed) = (sequence.wrapping_add(1), owed - 1.0);
            Packet { sequence, rails: rails(&step) }.encode(&mut bytes);
        }
        // Like the device, it drops what nobody reads.
        let _ = port.write_all(&bytes);
    }))
}

fn rails(step: &Step) -> [(u16, u32); 13] {
    RAILS.map(|(millivolts, idle_share, load_share)| {
        let watts = idle_share * step.idle_watts + load_share * step.load_watts;
        (millivolts, ((watts * 1e6 / f64::from(millivolts.max(1))).round() as u32).min(0xff_ffff))
    })
}
