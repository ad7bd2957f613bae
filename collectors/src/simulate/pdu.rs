//! A Redfish PDU, a Shelly or Tasmota plug, or a plain JSON meter.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use digest_auth::{AuthContext, AuthorizationHeader};
use reqwest::{StatusCode, Url};
use serde_json::{Value, json};

use super::http::{self, Request, Response};
use super::model::Machine;
use super::{Model, Simulator};
use crate::meter::Mean;
use crate::pdu::{Protocol, Secret};

/// A PDU sees the power supply's losses too.
const SUPPLY_EFFICIENCY: f64 = 0.8;
const STEP: Duration = Duration::from_millis(20);
/// A reading is the mean of this many steps.
const STEPS_AVERAGED: usize = 10;
const SESSIONS: &str = "/redfish/v1/SessionService/Sessions";
/// As on real devices, a client that never logs out uses them up.
const MAX_SESSIONS: usize = 4;
const MAX_CONNECTIONS: usize = 32;

pub struct Login {
    pub user: String,
    pub password: Secret,
    /// Refuse Basic logins, as a Rittal PDU does.
    pub session_only: bool,
}

struct Device {
    protocol: Protocol,
    /// The user, the password, and whether only sessions are taken.
    login: Option<(String, String, bool)>,
    nonce: String,
    sessions: Vec<String>,
    /// Watts and seconds.
    recent: VecDeque<(f64, f64)>,
}

pub fn pdu(
    model: &Model,
    protocol: Protocol,
    listen: &str,
    login: Option<Login>,
) -> Result<Simulator> {
    let listener = TcpListener::bind(listen)
        .with_context(|| format!("cannot listen on {listen} (choose another `--listen`)"))?;
    listener.set_nonblocking(true)?;
    let address = format!("http://{}{}", listener.local_addr()?, path(protocol));
    let login = login
        .map(|login| anyhow::Ok((login.user, login.password.reveal()?, login.session_only)))
        .transpose()?;
    let device =
        Device { protocol, login, nonce: token(), sessions: Vec::new(), recent: VecDeque::new() };
    let (device, mut machine) = (Arc::new(Mutex::new(device)), Machine::new(model)?);
    Ok(Simulator::start(address, STEP, move || {
        let step = machine.step();
        if let Ok(Device { recent, .. }) = device.lock().as_deref_mut() {
            recent.push_front((
                (step.idle_watts + step.load_watts) / SUPPLY_EFFICIENCY,
                step.seconds,
            ));
            recent.truncate(STEPS_AVERAGED);
        }
        while Arc::strong_count(&device) <= MAX_CONNECTIONS
            && let Ok((stream, _)) = listener.accept()
        {
            let device = device.clone();
            let respond = move |request: &Request| match device.lock() {
                Ok(mut device) => device.respond(request),
                Err(_) => plain(StatusCode::INTERNAL_SERVER_ERROR),
            };
            std::thread::spawn(move || http::serve(stream, respond));
        }
    }))
}

fn path(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Redfish => "/redfish/v1/PowerEquipment/RackPDUs/1/Outlets/A1",
        Protocol::Shelly => "/rpc/Switch.GetStatus?id=0",
        Protocol::Tasmota => "/cm?cmnd=Status%208",
        Protocol::Json => "/meter",
    }
}

fn token() -> String {
    format!("{:016x}", RandomState::new().hash_one(0))
}

fn plain(status: StatusCode) -> Response {
    Response { status, headers: Vec::new(), body: json!({}) }
}

impl Device {
    fn respond(&mut self, request: &Request) -> Response {
        let session =
            request.target.strip_prefix(SESSIONS).filter(|_| self.protocol == Protocol::Redfish);
        match (&*request.method, session) {
            ("POST", Some("")) => self.open_session(request),
            _ if !self.admits(request) => self.refuse(),
            ("DELETE", Some(_)) => {
                self.sessions.retain(|token| request.header("X-Auth-Token") != Some(token));
                plain(StatusCode::OK)
            }
            ("GET", _) if request.target.starts_with(path(self.protocol)) => {
                Response { body: self.reading(), ..plain(StatusCode::OK) }
            }
            _ => plain(StatusCode::NOT_FOUND),
        }
    }

    fn reading(&self) -> Value {
        let mut mean = Mean::default();
        self.recent.iter().for_each(|&(watts, seconds)| mean.add(&[watts], seconds));
        let watts = mean.watts().map(|watts| (watts[0] * 10.0).round() / 10.0);
        match self.protocol {
            Protocol::Redfish => {
                json!({ "@odata.id": path(self.protocol), "Id": "A1", "PowerWatts": { "Reading": watts } })
            }
            Protocol::Shelly => {
                json!({ "id": 0, "output": true, "apower": watts, "voltage": 230.0 })
            }
            Protocol::Tasmota => {
                json!({ "StatusSNS": { "ENERGY": { "Power": watts, "Voltage": 230 } } })
            }
            Protocol::Json => {
                json!({ "power": { "milliwatts": watts.map(|watts| (watts * 1e3).round()) } })
            }
        }
    }

    fn open_session(&mut self, request: &Request) -> Response {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        if self.login.as_ref().is_some_and(|(user, password, _)| {
            body["UserName"] != **user || body["Password"] != **password
        }) {
            return self.refuse();
        }
        if self.sessions.len() >= MAX_SESSIONS {
            return plain(StatusCode::SERVICE_UNAVAILABLE);
        }
        let headers = vec![
            ("X-Auth-Token", self.sessions.push_mut(token()).clone()),
            ("Location", format!("{SESSIONS}/{}", token())),
        ];
        Response { headers, ..plain(StatusCode::CREATED) }
    }

    fn admits(&self, request: &Request) -> bool {
        let Some((user, password, session_only)) = &self.login else { return true };
        let authorization = request.header("Authorization").unwrap_or_default();
        match self.protocol {
            Protocol::Shelly => AuthorizationHeader::parse(authorization).is_ok_and(|given| {
                let mut context = AuthContext::new(user, password, &request.target);
                given.cnonce.iter().for_each(|cnonce| context.set_custom_cnonce(cnonce.clone()));
                let mut expected = given.clone();
                expected.digest(&context);
                given.nonce == self.nonce && given.response == expected.response
            }),
            Protocol::Tasmota => {
                Url::parse(&format!("http://plug{}", request.target)).is_ok_and(|url| {
                    let has = |key: &str, value: &str| {
                        url.query_pairs().any(|pair| pair == (key.into(), value.into()))
                    };
                    has("user", user) && has("password", password)
                })
            }
            Protocol::Redfish | Protocol::Json => {
                let basic =
                    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")));
                self.sessions.iter().any(|token| request.header("X-Auth-Token") == Some(token))
                    || (!session_only && authorization == basic)
            }
        }
    }

    fn refuse(&self) -> Response {
        let challenge = match self.protocol {
            Protocol::Shelly => format!(
                r#"Digest qop="auth", realm="shelly", nonce="{}", algorithm=SHA-256"#,
                self.nonce
            ),
            _ => r#"Basic realm="pdu""#.into(),
        };
        Response {
            headers: vec![("WWW-Authenticate", challenge)],
            ..plain(StatusCode::UNAUTHORIZED)
        }
    }
}
