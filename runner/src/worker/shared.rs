//! What the jobs of a mapped engine have in common: the writer of their device, or their ring.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use pmbench_mitigation::ring::Ring;
use pmbench_mitigation::{Copier, Distance, Medium, Strategy, Writer};

use super::JobGroup;
use super::data::{self, bind};
use crate::engine::MappingKind;
use crate::load::Numa;
use crate::mitigation::ChoiceUse;
use crate::sys::Mapping;

pub(super) enum Shared<'m> {
    Nothing,
    Writer(Copier, Writer),
    Ring(Ring<'m>, MappingKind, Range<u64>),
}

impl<'m> Shared<'m> {
    /// A ring's memory goes into `memory`.
    pub(super) fn new(team: &JobGroup, memory: &'m mut Option<Mapping>) -> Result<Self> {
        let Some((store, isa)) = team.engine.instructions() else { return Ok(Self::Nothing) };
        let copier = Copier::new(store, isa)?;
        let medium = match team.data {
            super::Data::Memory { as_optane: true } => Medium::emulated_optane(
                copier,
                if team.load.numa == Numa::Remote { Distance::Remote } else { Distance::Local },
            ),
            _ => Medium::new(copier),
        };
        if let Some(ring) = team.engine.ring() {
            bind(team.placement.bind_data)?;
            let (mapping, kind) = data::map(team, 0, team.load.numjobs, &copier)?;
            ensure!(
                kind != MappingKind::Shared,
                "this file system has no MAP_SYNC, so no entry of a ring would be durable; mount it with DAX"
            );
            let addresses = mapping.addresses();
            return Ok(Self::Ring(
                Ring::format(
                    memory.insert(mapping),
                    ring.layout(&team.load)?,
                    ring.committers,
                    medium,
                )?,
                kind,
                addresses,
            ));
        }
        let mut builder = Writer::builder(team.mitigation.in_user_space()?).medium(medium);
        if let Some(node) = team.placement.bind_workers {
            builder = builder.node(node);
        }
        if let Some(bytes) = team.mitigation.min_size {
            builder = builder.min_size(bytes as usize);
        }
        Ok(Self::Writer(copier, builder.build().context("cannot start the workers")?))
    }

    pub(super) fn bytes_by_choice(&self) -> Vec<(Strategy, u64)> {
        match self {
            Self::Writer(_, writer) => writer.bytes_by_choice(),
            Self::Nothing | Self::Ring(..) => Vec::new(),
        }
    }

    /// What `adaptive` has written since [`bytes_by_choice`](Self::bytes_by_choice) gave `earlier`.
    pub(super) fn choices_since(&self, earlier: &[(Strategy, u64)]) -> Vec<ChoiceUse> {
        let since = |(choice, bytes): (Strategy, u64)| {
            let earlier = earlier.iter().find(|(earlier_choice, _)| *earlier_choice == choice);
            ChoiceUse::of_library(choice, bytes - earlier.map_or(0, |(_, bytes)| *bytes))
        };
        self.bytes_by_choice().into_iter().map(since).collect()
    }
}
