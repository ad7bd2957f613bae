//! PDUs, BMCs and smart plugs that are polled over HTTP.

mod http;
mod login;
mod protocol;
mod secret;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub use protocol::{Protocol, check_url};
pub use secret::Secret;
use serde::Serialize;
use strum::{IntoStaticStr, VariantArray};

use crate::Meter;
use crate::meter::{Report, Source, Timing, with_total};
pub(crate) use http::SIMULATED_HEADER;
use login::Client;

pub const NAME: &str = "pdu";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Auth {
    /// What the protocol's devices usually take, and else what the server asks for.
    Auto,
    Basic,
    Session,
    Digest,
    Bearer,
}

#[derive(Clone, Debug, Serialize)]
pub struct Settings {
    pub protocol: Protocol,
    /// Their readings are added, as for a server with two power supplies.
    pub urls: Vec<String>,
    /// Where the watts are, if not in the protocol's usual place.
    pub pointer: Option<String>,
    pub scale: f64,
    pub auth: Auth,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub verify_tls: bool,
    pub ca_file: Option<PathBuf>,
    pub interval: Duration,
    pub timeout: Duration,
    pub lag: Duration,
}

pub fn start(name: &str, settings: &Settings) -> Result<Meter> {
    let urls = settings.urls.len();
    let parts = (1..=urls).filter(|_| urls > 1).map(|number| number.to_string()).collect();
    let timing = Timing {
        lag: settings.lag,
        patience: 2 * settings.interval + Duration::from_millis(500),
        start_limit: settings.timeout,
    };
    Meter::start(
        name,
        parts,
        timing,
        Pdu { client: Client::new(settings)?, settings: settings.clone(), last: None },
    )
}

struct Pdu {
    client: Client,
    settings: Settings,
    /// When the previous poll ended, if it succeeded.
    last: Option<Instant>,
}

impl Source for Pdu {
    fn poll(&mut self) -> Result<Vec<Report>> {
        let (Settings { protocol, pointer, scale, interval, .. }, last) =
            (&self.settings, self.last.take());
        let (mut watts, mut simulated) = (Vec::new(), false);
        for text in &self.settings.urls {
            let mut read = || {
                let reply = self.client.get(&protocol.complete(text)?)?;
                simulated |= reply.simulated;
                protocol.watts(&reply.body, pointer.as_deref())
            };
            watts.push(read().with_context(|| text.clone())? * scale);
        }
        let now = Instant::now();
        self.last = Some(now);
        // A reading stands for the time since the last one, unless that is long ago.
        let recent = |&last: &Instant| now - last <= 2 * *interval + Duration::from_secs(1);
        let from = last.filter(recent).or_else(|| now.checked_sub(*interval)).unwrap_or(now);
        let watts = if watts.len() > 1 { with_total(&watts) } else { watts };
        Ok(vec![Report { from, to: now, watts, packets: None, simulated }])
    }

    fn due(&self, last: Instant) -> Instant {
        last + self.settings.interval
    }
}
