//! Where each kind of device has its watts.

use anyhow::{Context, Result, bail, ensure};
use reqwest::Url;
use serde::Serialize;
use serde_json::Value;
use strum::{IntoStaticStr, VariantArray};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Protocol {
    Redfish,
    Shelly,
    Tasmota,
    Json,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// A plug's address alone is enough.
    pub(super) fn complete(self, url: &str) -> Result<Url> {
        let url = Url::parse(url)?;
        Ok(match self {
            Self::Shelly if url.path() == "/" => url.join("/rpc/Switch.GetStatus?id=0")?,
            Self::Tasmota if url.path() == "/" => url.join("/cm?cmnd=Status%208")?,
            _ => url,
        })
    }

    fn pointers(self) -> &'static [&'static str] {
        match self {
            Self::Redfish => &["/PowerWatts/Reading", "/PowerControl/0/PowerConsumedWatts"],
            Self::Shelly => &["/apower"],
            Self::Tasmota => &["/StatusSNS/ENERGY/Power"],
            Self::Json => &[""],
        }
    }

    /// No error quotes the reply, since a server may echo the password.
    pub(super) fn watts(self, body: &[u8], pointer: Option<&str>) -> Result<f64> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let reply: Value =
            serde_json::from_slice(body).ok().context("the reply is not JSON; check `url`")?;
        let pointers = if pointer.is_some() { pointer.as_slice() } else { self.pointers() };
        if let Some(watts) = pointers.iter().find_map(|pointer| number(reply.pointer(pointer)?)) {
            return Ok(watts);
        }
        // Tasmota refuses with status 200.
        ensure!(
            self != Self::Tasmota || reply.get("WARNING").is_none(),
            "it needs another `user` or password"
        );
        bail!(
            "the reply has no number at {}; name a metered outlet in `url`, or set `pointer`",
            pointers.join(" or ")
        )
    }
}

/// Some devices quote their numbers, and some list one for each phase.
fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Array(phases) if !phases.is_empty() => phases.iter().map(number).sum(),
        Value::String(text) => text.trim().parse().ok(),
        other => other.as_f64(),
    }
    .filter(|watts: &f64| watts.is_finite())
}

/// The config is stored with the results, so a URL must hold no secret. The
/// error does not repeat it.
pub fn check_url(text: &str) -> Result<()> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.context("it is no URL; write one like \"https://pdu.example/redfish/v1/…\"")?;
    let is_secret = |key: &str| {
        ["pass", "pwd", "token", "secret", "key", "auth"].iter().any(|word| key.contains(word))
    };
    ensure!(
        url.username().is_empty()
            && url.password().is_none()
            && !url.query_pairs().any(|(key, _)| is_secret(&key.to_lowercase())),
        "it holds a login, which would be stored with the results; use `user` with `password_env` or `password_file`"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Protocol::*;
    use super::*;

    #[test]
    fn each_protocol_finds_its_watts() {
        for (protocol, body) in [
            (Redfish, r#"{"Id": "A1", "PowerWatts": {"Reading": 197.5, "ApparentVA": 210}}"#),
            (
                Redfish,
                r#"{"PowerWatts": {"Reading": null}, "PowerControl": [{"PowerConsumedWatts": 197.5}]}"#,
            ),
            (Shelly, r#"{"id": 0, "output": true, "apower": 197.5, "aenergy": {"total": 6.5}}"#),
            (Tasmota, r#"{"StatusSNS": {"ENERGY": {"Total": 3.1, "Power": [190, 7.5]}}}"#),
            (Json, "\u{feff}\" 197.5\""),
        ] {
            assert_eq!(protocol.watts(body.as_bytes(), None).unwrap(), 197.5, "{body}");
        }
        for body in [
            r#"{"PowerWatts": {"Reading": null}}"#,
            r#"{"PowerWatts": {"Reading": "NaN"}}"#,
            "<html>",
        ] {
            assert!(Redfish.watts(body.as_bytes(), None).is_err(), "{body}");
        }
    }

    #[test]
    fn a_login_in_a_url_is_refused_without_being_shown() {
        for url in
            ["http://a:hunter2@pdu/", "http://plug/cm?user=a&Password=hunter2", "a:hunter2@pdu"]
        {
            assert!(!check_url(url).unwrap_err().to_string().contains("hunter2"));
        }
        check_url("http://plug/cm?cmnd=Status%208").unwrap();
    }

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn a_pointer_finds_its_number_and_a_cut_reply_gives_none(
            keys in prop::collection::vec("\\PC{0,6}", 1..5), milliwatts: u32, cut: prop::sample::Index,
        ) {
            let watts = f64::from(milliwatts) / 1e3;
            let body = keys.iter().rfold(Value::from(watts), |inner, key| serde_json::json!({ key: inner }));
            let pointer: String = keys.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect();
            let body = body.to_string().into_bytes();
            prop_assert_eq!(Json.watts(&body, Some(&pointer)).unwrap(), watts);
            prop_assert!(Json.watts(&body[..cut.index(body.len())], Some(&pointer)).is_err());
        }

        #[test]
        fn no_error_quotes_the_reply(before in "[\\[{\":,a-z]{0,12}", after in "[\\]}\"]{0,4}") {
            for protocol in Protocol::VARIANTS {
                let error = protocol.watts(format!("{before}hunter2{after}").as_bytes(), None).unwrap_err();
                let shown = format!("{error:#}");
                prop_assert!(!shown.contains("hunter2"));
            }
        }
    }
}
