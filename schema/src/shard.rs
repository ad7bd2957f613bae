//! One part of a sweep or a crash campaign.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Shard {
    /// From 1.
    index: u32,
    count: u32,
}

impl Shard {
    pub const MAX_COUNT: u32 = 10_000;

    pub fn all(count: u32) -> impl Iterator<Item = Self> {
        (1..=count).map(move |index| Self { index, count })
    }

    pub fn index(self) -> u32 {
        self.index
    }

    pub fn count(self) -> u32 {
        self.count
    }

    /// Parts count from 0, and are dealt out in turn.
    pub fn has(self, part: usize) -> bool {
        part % self.count as usize == self.index as usize - 1
    }

    /// `noun` names the parts.
    pub fn check_is_not_empty(self, parts: usize, noun: &str) -> Result<()> {
        ensure!(
            self.count as usize <= parts,
            "{} shards are too many for {}; use at most {parts}",
            self.count,
            crate::text::count(parts, noun)
        );
        Ok(())
    }
}

impl FromStr for Shard {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let numbers = text
            .split_once('/')
            .and_then(|(index, count)| index.parse().ok().zip(count.parse().ok()));
        let (index, count) = numbers.context("a shard is written I/N, as in 2/8")?;
        ensure!(
            (1..=count).contains(&index) && count <= Self::MAX_COUNT,
            "shards count from 1/N to N/N, and N is at most {}",
            Self::MAX_COUNT
        );
        Ok(Self { index, count })
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.index, self.count)
    }
}

impl TryFrom<String> for Shard {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Shard> for String {
    fn from(shard: Shard) -> Self {
        shard.to_string()
    }
}
