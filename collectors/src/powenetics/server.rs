//! `meter serve`: relays averages, so that another computer pays for reading packets.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};

use super::relay::{self, Average, Line};
use crate::Meter;
use crate::meter::Mean;

/// Just under 100 ms, so that jitter does not add a fourth batch to three.
const MIN_SECONDS: f64 = 0.09;
const PATIENCE: Duration = Duration::from_millis(400);
const MAX_CLIENTS: usize = 64;

/// It never reads from a client and never waits for one.
pub struct Relay {
    meter: Meter,
    listener: TcpListener,
    clients: Vec<TcpStream>,
}

impl Relay {
    pub fn bind(meter: Meter, address: &str) -> Result<Self> {
        let listener = TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address} (choose another `--listen`)"))?;
        listener.set_nonblocking(true)?;
        Ok(Self { meter, listener, clients: Vec::new() })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Sends one line to all clients, and returns the meter's fault if it has one.
    pub fn step(&mut self) -> Option<String> {
        let line = self.average().map_or_else(|error| Line::Fault { error }, Line::Average);
        for _ in 0..MAX_CLIENTS {
            let Ok((mut client, _)) = self.listener.accept() else { break };
            let ready = client.set_nonblocking(true).and_then(|()| client.set_nodelay(true));
            if self.clients.len() < MAX_CLIENTS
                && ready.and_then(|()| client.write_all(&relay::greeting())).is_ok()
            {
                self.clients.push(client);
            }
        }
        broadcast(&mut self.clients, &relay::encode(&line));
        if let Line::Fault { error } = line { Some(error) } else { None }
    }

    /// Of power, not of voltage and current, whose product's mean is not their means' product.
    fn average(&mut self) -> Result<Average, String> {
        let mut mean = Mean::default();
        let mut average = Average {
            seconds: 0.0,
            packets: 0,
            lost: 0,
            simulated: false,
            watts: Default::default(),
        };
        while average.seconds < MIN_SECONDS {
            let report = self.meter.receive(PATIENCE)?;
            let (packets, lost) = report.packets.unwrap_or((1, 0));
            mean.add(&report.watts[1..], packets as f64);
            average.seconds += (report.to - report.from).as_secs_f64();
            average.packets += packets;
            average.lost += lost;
            average.simulated |= report.simulated;
        }
        let rounded = |value: f64| (value * 1e6).round() / 1e6;
        average.seconds = rounded(average.seconds);
        let watts = mean.watts().unwrap_or_default();
        average.watts.iter_mut().zip(watts).for_each(|(sent, watts)| *sent = rounded(watts));
        Ok(average)
    }
}

/// Drops the clients that have gone, or whose buffers are full.
fn broadcast(clients: &mut Vec<TcpStream>, line: &[u8]) {
    clients.retain_mut(|client| client.write_all(line).is_ok());
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::time::Instant;

    use super::*;
    use crate::meter::{Report, Source, with_total};

    /// Reports 100 ms at once, so that buffers fill in a moment and not in an hour.
    struct Hasty;

    impl Source for Hasty {
        fn poll(&mut self) -> Result<Vec<Report>> {
            let (from, watts) = (Instant::now(), with_total(&[1.234_567; 13]));
            let to = from + Duration::from_millis(100);
            Ok(vec![Report { from, to, watts, packets: Some((100, 0)), simulated: true }; 100])
        }

        fn due(&self, last: Instant) -> Instant {
            last + Duration::from_millis(1)
        }
    }

    #[test]
    fn a_client_that_does_not_read_is_dropped_and_stalls_nobody() {
        let meter = Meter::start("m", Vec::new(), super::super::serial::TIMING, Hasty).unwrap();
        let mut relay = Relay::bind(meter, "127.0.0.1:0").unwrap();
        let connect = || TcpStream::connect(relay.address().unwrap()).unwrap();
        let (mut slow, mut quick) = (connect(), connect());
        slow.write_all(b"\xca\xac\xbd\x00 is no command\n").unwrap();
        relay.step();
        assert_eq!(relay.clients.len(), 2);
        for _ in 0..1_000_000 {
            relay.step();
            assert!(quick.read(&mut [0; 4096]).unwrap() > 0);
            if relay.clients.len() < 2 {
                break;
            }
        }
        assert!(
            relay.clients.iter().map(|c| c.peer_addr().unwrap()).eq([quick.local_addr().unwrap()])
        );
    }
}
