//! The device on its USB serial port.

use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serialport::{ClearBuffer, SerialPort, TTYPort};

use super::RAILS;
use super::packet::{Decoder, START};
use crate::meter::{Report, Source, Timing, beginning, with_total};

const BAUD: u32 = 921_600;
const PACKET_TIME: Duration = Duration::from_millis(1);
/// Waking for each packet is what makes reading dear. The kernel's line buffer
/// of 4 KiB holds 59 ms of packets, and three batches make one relayed average.
const BATCH: Duration = Duration::from_nanos(33_333_334);
const MAX_READS: usize = 16;
const MAX_SILENCE: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(250);

pub(super) const TIMING: Timing = Timing {
    lag: Duration::from_millis(35),
    patience: Duration::from_millis(400),
    start_limit: MAX_SILENCE,
};

pub(super) struct Serial {
    device: PathBuf,
    link: Option<Link>,
}

struct Link {
    port: TTYPort,
    decoder: Decoder,
    /// A real device is never a pseudo-terminal.
    simulated: bool,
    opened: Instant,
    last_packet: Option<Instant>,
    received_bytes: bool,
}

impl Serial {
    pub(super) fn new(device: &Path) -> Self {
        Self { device: device.into(), link: None }
    }
}

impl Source for Serial {
    fn poll(&mut self) -> Result<Vec<Report>> {
        let mut link = self.link.take().map_or_else(|| Link::open(&self.device), Ok)?;
        let report = link.read().with_context(|| self.device.display().to_string())?;
        self.link = Some(link);
        Ok(Vec::from_iter(report))
    }

    fn due(&self, last: Instant) -> Instant {
        last + if self.link.is_some() { BATCH } else { RETRY }
    }
}

impl Link {
    fn open(device: &Path) -> Result<Self> {
        log::debug!("opening the serial port {}", device.display());
        let opened =
            serialport::new(device.to_string_lossy(), BAUD).timeout(Duration::ZERO).open_native();
        let mut port = opened.map_err(|error| {
            let remedy = match error.kind() {
                serialport::ErrorKind::Io(ErrorKind::PermissionDenied) => {
                    "join the group that owns it, usually `dialout`"
                }
                _ if device.exists() => "it must be a serial port that no other program has open",
                _ => "plug the Powenetics in, and look in /dev/serial/by-id",
            };
            anyhow!("cannot open {}: {error}; {remedy}", device.display())
        })?;
        // What is in the buffer is from an unknown time.
        port.clear(ClearBuffer::Input)?;
        // A device that is streaming already ignores these.
        for command in START {
            port.write_all(&command)
                .with_context(|| format!("cannot write to {}", device.display()))?;
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(Self {
            port,
            decoder: Decoder::default(),
            simulated: device.canonicalize().is_ok_and(|path| path.starts_with("/dev/pts")),
            opened: Instant::now(),
            last_packet: None,
            received_bytes: false,
        })
    }

    fn read(&mut self) -> Result<Option<Report>> {
        let (mut buffer, mut sums, mut packets, mut lost) = ([0; 4096], [0.0; RAILS.len()], 0, 0);
        for _ in 0..MAX_READS {
            let len = match self.port.read(&mut buffer) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) =>
                {
                    0
                }
                read => read.map_err(|error| anyhow!("{error}; was it unplugged?"))?,
            };
            self.received_bytes |= len > 0;
            self.decoder.feed(&buffer[..len], |packet, missing| {
                sums.iter_mut().zip(packet.watts()).for_each(|(sum, watts)| *sum += watts);
                (packets, lost) = (packets + 1, lost + u32::from(missing));
            });
            if len < buffer.len() * 3 / 4 {
                break;
            }
        }

        let now = Instant::now();
        if packets == 0 {
            let sent = if self.received_bytes {
                "only garbage; is it a Powenetics v2?"
            } else {
                "nothing; plug it in again"
            };
            ensure!(now - self.last_packet.unwrap_or(self.opened) < MAX_SILENCE, "it sends {sent}");
            return Ok(None);
        }
        self.received_bytes = false;
        Ok(Some(Report {
            from: beginning(self.last_packet.replace(now), now, PACKET_TIME * (packets + lost)),
            to: now,
            watts: with_total(&sums.map(|sum| sum / f64::from(packets))),
            packets: Some((packets.into(), lost.into())),
            simulated: self.simulated,
        }))
    }
}
