//! Basic, Digest, bearer, Redfish session and Tasmota logins.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use digest_auth::{AuthContext, WwwAuthenticateHeader};
use reqwest::blocking::RequestBuilder;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, LOCATION, WWW_AUTHENTICATE};
use reqwest::{StatusCode, Url};

use super::http::{self, Reply};
use super::{Auth, Protocol, Settings};

const TOKEN_HEADER: &str = "X-Auth-Token";
const SESSIONS: &str = "/redfish/v1/SessionService/Sessions";
/// Devices lock an account after a few bad logins, so each pause is twice the last.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
const REFUSED: &str = "the login was refused (401); check `user`, the password and `auth`";

/// What a server has granted or asked for.
enum Grant {
    Session { token: HeaderValue, location: Option<Url> },
    Digest(WwwAuthenticateHeader),
}

pub(super) struct Client {
    http: reqwest::blocking::Client,
    protocol: Protocol,
    auth: Auth,
    user: String,
    password: Option<String>,
    timeout: Duration,
    /// By the server's origin.
    grants: HashMap<String, Grant>,
    /// When a login was last refused, and how long to wait after that.
    refused: Option<(Instant, Duration)>,
}

impl Client {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let password = settings.password.as_ref().map(|secret| secret.reveal()).transpose()?;
        ensure!(
            settings.auth != Auth::Bearer || password.as_ref().is_none_or(|token| token.is_ascii()),
            "a bearer token has only ASCII characters; check the variable or file"
        );
        Ok(Self {
            password,
            http: http::client(settings)?,
            protocol: settings.protocol,
            auth: settings.auth,
            user: settings.user.clone().unwrap_or_else(|| "admin".into()),
            timeout: settings.timeout,
            grants: HashMap::new(),
            refused: None,
        })
    }

    pub(super) fn get(&mut self, url: &Url) -> Result<Reply> {
        ensure!(self.refused.is_none_or(|(at, pause)| at.elapsed() >= pause), REFUSED);
        let needs_session = self.auth == Auth::Session && !self.grants.contains_key(&origin(url));
        let mut reply = if needs_session { None } else { Some(self.attempt(url)?) };
        // Once more after logging in, which also renews a session that has expired.
        if reply.as_ref().is_none_or(is_refusal) && self.log_in(url, reply.as_ref())? {
            reply = Some(self.attempt(url)?);
        }
        let Some(reply) = reply.filter(|reply| !is_refusal(reply)) else {
            ensure!(
                self.password.is_some(),
                "it asks for a login (401); set `user` and `password_env`"
            );
            let pause = self.refused.map_or(FIRST_PAUSE, |(_, pause)| LONGEST_PAUSE.min(2 * pause));
            log::info!("{} has refused the login; the next try is in {pause:?}", origin(url));
            self.refused = Some((Instant::now(), pause));
            bail!(REFUSED);
        };
        self.refused = None;
        let remedy = match reply.status.as_u16() {
            200..300 => return Ok(reply),
            300..400 => "put the address that it redirects to into `url`",
            403 => "give `user` the right to read it",
            400..500 => "check `url`",
            _ => "check the device",
        };
        bail!("it answered {}; {remedy}", reply.status)
    }

    fn attempt(&mut self, url: &Url) -> Result<Reply> {
        let request = self.request(url)?;
        http::send(request, self.timeout)
    }

    fn request(&mut self, url: &Url) -> Result<RequestBuilder> {
        let plain = self.http.get(url.clone());
        let Some(password) = &self.password else { return Ok(plain) };
        Ok(match (self.grants.get_mut(&origin(url)), self.auth, self.protocol) {
            (Some(Grant::Session { token, .. }), ..) => plain.header(TOKEN_HEADER, token.clone()),
            (Some(Grant::Digest(challenge)), ..) => {
                let path = url
                    .query()
                    .map_or(url.path().into(), |query| format!("{}?{query}", url.path()));
                let answer = challenge.respond(&AuthContext::new(&self.user, password, path));
                plain.header(
                    AUTHORIZATION,
                    answer.ok().context("its Digest challenge is unusable")?.to_header_string(),
                )
            }
            (None, Auth::Digest, _) | (None, Auth::Auto, Protocol::Shelly) => plain,
            (None, Auth::Bearer, _) => plain.bearer_auth(password),
            (None, Auth::Auto, Protocol::Tasmota) => {
                let mut url = url.clone();
                url.query_pairs_mut()
                    .append_pair("user", &self.user)
                    .append_pair("password", password);
                self.http.get(url)
            }
            (None, ..) => plain.basic_auth(&self.user, Some(password)),
        })
    }

    /// Whether there is a new grant to try.
    fn log_in(&mut self, url: &Url, refusal: Option<&Reply>) -> Result<bool> {
        let Some(password) = &self.password else { return Ok(false) };
        let challenges =
            refusal.into_iter().flat_map(|reply| reply.headers.get_all(WWW_AUTHENTICATE));
        let digest = challenges.filter_map(|value| digest_challenge(value.to_str().ok()?)).next();
        let grant = match (self.auth, digest) {
            (Auth::Auto | Auth::Digest, Some(challenge)) => Some(Grant::Digest(challenge)),
            (Auth::Auto | Auth::Session, _) if self.protocol == Protocol::Redfish => {
                self.open_session(url, password)?
            }
            _ => None,
        };
        self.grants.remove(&origin(url));
        Ok(grant.map(|grant| self.grants.insert(origin(url), grant)).is_some())
    }

    fn open_session(&self, url: &Url, password: &str) -> Result<Option<Grant>> {
        log::info!("opening a session at {}", origin(url));
        let body = serde_json::json!({ "UserName": self.user, "Password": password }).to_string();
        let request = self.http.post(url.join(SESSIONS)?).header(CONTENT_TYPE, "application/json");
        let mut reply = http::send(request.body(body), self.timeout)?;
        ensure!(
            !reply.status.is_server_error(),
            "its login answered {}; check the device",
            reply.status
        );
        // The token goes to no other server than the one that gave it.
        let location =
            reply.headers.get(LOCATION).and_then(|value| url.join(value.to_str().ok()?).ok());
        let location = location.filter(|location| location.origin() == url.origin());
        Ok(reply.headers.remove(TOKEN_HEADER).map(|token| Grant::Session { token, location }))
    }
}

/// A device has few sessions, and one that is left open blocks others until it expires.
impl Drop for Client {
    fn drop(&mut self) {
        for grant in self.grants.values() {
            if let Grant::Session { token, location: Some(location) } = grant {
                let request =
                    self.http.delete(location.clone()).header(TOKEN_HEADER, token.clone());
                let _ = http::send(request, self.timeout);
            }
        }
    }
}

fn digest_challenge(header: &str) -> Option<WwwAuthenticateHeader> {
    header.starts_with("Digest ").then(|| digest_auth::parse(header).ok())?
}

fn is_refusal(reply: &Reply) -> bool {
    reply.status == StatusCode::UNAUTHORIZED
}

fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn a_challenge_is_taken_only_with_a_nonce(noise in "[ -~]{0,40}", nonce in "[0-9a-f]{8}") {
            let sound = format!(r#"Digest qop="auth", realm="shelly", nonce="{nonce}", algorithm=SHA-256"#);
            prop_assert_eq!(digest_challenge(&sound).unwrap().nonce, nonce);
            let garbled = format!("Digest {noise}");
            prop_assert!(digest_challenge(&garbled).is_none());
        }
    }
}
