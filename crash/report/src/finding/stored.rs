//! A stored finding has its sentences beside its data, for scripts and for older releases.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Details, Finding};

#[derive(Serialize)]
struct Written<'a> {
    #[serde(flatten, serialize_with = "Finding::serialize")]
    finding: &'a Finding,
    message: String,
    fix: String,
}

#[derive(Deserialize)]
struct Read {
    #[serde(flatten, deserialize_with = "Finding::deserialize")]
    finding: Finding,
    message: String,
    #[serde(default)]
    fix: String,
}

impl Serialize for Finding {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fix = self.fix().unwrap_or_default();
        Written { finding: self, message: self.message(), fix }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Finding {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Read { mut finding, message, fix } = Read::deserialize(deserializer)?;
        if finding.details.is_only_words() {
            finding.details = Details::OnlyWords { message, fix };
        }
        Ok(finding)
    }
}
