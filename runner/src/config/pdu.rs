//! The keys of a `pdu` collector.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_collectors::pdu::{Auth, Protocol, Secret, Settings, check_url};

use pmbench_config::Section;
use pmbench_config::values::{choice, duration, flag, path, text};
use strum::VariantArray;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

pub(super) fn read(
    section: &Section,
    simulate: bool,
    shortest_window: Duration,
) -> Result<Settings> {
    let url = |value: &str| check_url(value.trim()).and_then(|()| text(value.trim()));
    let from_environment = section.get("password_env", variable)?.map(Secret::Environment);
    let interval = section.get("interval", duration(Duration::from_millis(50)..=MINUTE))?;
    let settings = Settings {
        protocol: section.require("protocol", choice(Protocol::VARIANTS, Protocol::name))?,
        urls: section.list("url", url)?.unwrap_or_default(),
        pointer: section.get("pointer", pointer)?,
        scale: section.get("scale", scale)?.unwrap_or(1.0),
        auth: section.get("auth", choice(Auth::VARIANTS, Auth::into))?.unwrap_or(Auth::Auto),
        user: section.get("user", text)?,
        password: section.get("password_file", path)?.map(Secret::File).or(from_environment),
        verify_tls: section.get("verify_tls", flag)?.unwrap_or(true),
        ca_file: section.get("ca_file", path)?,
        interval: interval.unwrap_or((shortest_window / 5).clamp(SECOND / 10, SECOND)),
        timeout: section.get("timeout", duration(SECOND / 10..=MINUTE))?.unwrap_or(3 * SECOND),
        lag: section.get("lag", duration(Duration::ZERO..=MINUTE))?.unwrap_or(SECOND),
    };

    let (key, message) = if settings.urls.is_empty() && !simulate {
        ("kind", "a `pdu` collector needs `url`")
    } else if settings.protocol == Protocol::Json && settings.pointer.is_none() {
        ("protocol", "say where the watts are in the reply, as in pointer = \"/power/watts\"")
    } else if section.has("password_env") && section.has("password_file") {
        ("password_file", "give `password_env` or `password_file`, not both")
    } else if settings.password.is_none()
        && (settings.user.is_some() || settings.auth != Auth::Auto)
    {
        ("user", "a login needs `password_env` or `password_file`")
    } else if settings.auth == Auth::Session && settings.protocol != Protocol::Redfish {
        ("auth", "only `redfish` has sessions; remove `auth`")
    } else if settings.ca_file.is_some() && !settings.verify_tls {
        ("ca_file", "with `verify_tls = false` no certificate is checked; remove one of the two")
    } else {
        return Ok(settings);
    };
    Err(section.error(key, message))
}

/// The error does not repeat the value, which may be the password itself.
fn variable(value: &str) -> Result<String> {
    let is_name = !value.starts_with(|c: char| c.is_ascii_digit())
        && value.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    ensure!(
        is_name,
        "give the name of an environment variable, without `$`, as in \"PDU_PASSWORD\""
    );
    text(value)
}

fn pointer(value: &str) -> Result<String> {
    ensure!(
        value.is_empty() || value.starts_with('/'),
        "{value:?} is no JSON pointer; write one like \"/meters/0/watts\""
    );
    Ok(value.into())
}

fn scale(value: &str) -> Result<f64> {
    let factor = value.trim().parse().ok().filter(|factor: &f64| factor.is_normal());
    factor.with_context(|| format!("{value:?} is no factor; for milliwatts, write 0.001"))
}
