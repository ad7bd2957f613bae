//! Has a guest carry out a request under the tracer, and stores its trace.

use std::collections::BTreeSet;
use std::io::Cursor;
use std::time::Instant;

use anyhow::{Context, Result};
use pmbench_agent::{Reply, Request};
use pmbench_model::Image;
use pmbench_tester::Isolation;
use pmbench_trace::{Event, Mark, Reader, Stack, Writer};
use xxhash_rust::xxh3::Xxh3Default;

use crate::guest::{Guest, Role};
use crate::lab::{GuestPool, TIMEOUTS_PER_TEST};
use crate::media;

/// Keeps one guest from request to request, unless that is spoilt.
pub struct Tracer<'a> {
    lab: &'a GuestPool<'a>,
    guest: Option<Guest>,
}

pub struct Traced {
    /// Else how it has failed. A reply may still have an error of its own.
    pub reply: Result<Reply, String>,
    /// What the kernel has logged.
    pub log: String,
    /// What the media hold afterwards.
    pub result: Image,
    /// The addresses of the kernel's blocks that this guest has run for the first time.
    pub new_blocks: Vec<u64>,
    /// As the plugin has written it.
    trace: Vec<u8>,
}

impl<'a> Tracer<'a> {
    pub(crate) fn new(lab: &'a GuestPool<'a>) -> Self {
        Self { lab, guest: None }
    }

    /// A request that times out gets a second try, in a clean guest.
    pub fn trace(&mut self, request: &Request, start: &Image) -> Result<Traced> {
        let (traced, has_timed_out) = self.trace_once(request, start, Isolation::Warm)?;
        if !has_timed_out {
            return Ok(traced);
        }
        log::info!("a traced run has timed out, and is repeated in a clean guest");
        let (traced, hangs_again) = self.trace_once(request, start, Isolation::Clean)?;
        self.lab.spent().stalls += usize::from(!hangs_again);
        Ok(traced)
    }

    fn trace_once(
        &mut self,
        request: &Request,
        start: &Image,
        isolation: Isolation,
    ) -> Result<(Traced, bool)> {
        let (lab, sizes) = (self.lab, self.lab.config.sizes);
        let mut guest = self.guest.take().map_or_else(|| lab.take(Role::Tracing, isolation), Ok)?;
        let started = Instant::now();
        media::load(&guest.testbed, sizes, &start.clone().into())?;
        let answer = guest.ask(request, lab.limit * TIMEOUTS_PER_TEST)?;
        let is_usable = answer.leaves_guest_usable();
        let mut traced = Traced {
            reply: answer.reply.map_err(|how| format!("the guest crashed or hung: {how}")),
            log: answer.log,
            result: media::read(&guest.testbed, sizes)?,
            new_blocks: guest.testbed.take_new_blocks()?,
            trace: std::fs::read(guest.testbed.trace())?,
        };
        match &traced.reply {
            Ok(Reply { error: None, is_spoilt: true, .. }) => {
                traced.reply = Err("`unmount` has left a device in use".into());
            }
            Ok(Reply { error: None, .. }) => {
                if let Some(gap) = traced.gap(start)? {
                    traced.reply = Err(gap);
                }
            }
            _ => {}
        }
        lab.spent().traces.add(started.elapsed());
        self.guest = is_usable.then_some(guest);
        Ok((traced, answer.has_timed_out))
    }
}

impl Drop for Tracer<'_> {
    fn drop(&mut self) {
        if let Some(guest) = self.guest.take() {
            self.lab.give_back(Role::Tracing, guest);
        }
    }
}

impl Traced {
    fn reader(&self) -> Result<Reader> {
        read_trace(&self.trace)
    }

    /// What is wrong with the trace, if the media hold anything that it does not explain.
    fn gap(&self, start: &Image) -> Result<Option<String>> {
        let (mut trace, mut expected) = (self.reader()?, start.clone());
        while let Some(record) = trace.read()? {
            expected.apply(record.event);
        }
        if self.result.digest() == expected.digest() {
            return Ok(None);
        }
        let (medium, address) =
            self.result.difference(&expected).context("two digests differ for one image")?;
        Ok(Some(format!(
            "the trace does not explain {} at {address:#x}; the tracer sees no DMA into PM, and no write after `unmount`",
            medium.name()
        )))
    }

    /// The same for traces whose operations write from the same call stacks. None if they write nothing.
    pub(crate) fn kind_of_writes(&self) -> Result<Option<u64>> {
        let (mut trace, mut stacks, mut is_in_operation) = (self.reader()?, BTreeSet::new(), false);
        while let Some(record) = trace.read()? {
            match record.event {
                Event::Mark(mark) => is_in_operation = matches!(mark, Mark::Checkpoint(_)),
                Event::Store { .. } | Event::DiskWrite { .. } if is_in_operation => {
                    stacks.insert(record.stack);
                }
                _ => {}
            }
        }
        let addresses = stacks.iter().flat_map(|&stack| trace.stacks().addresses(stack));
        let mut hasher = Xxh3Default::new();
        // The order of the frames is left out, since it differs more than the work does.
        for address in BTreeSet::from_iter(addresses) {
            hasher.update(&address.to_le_bytes());
        }
        Ok((!stacks.is_empty()).then(|| hasher.digest()))
    }

    /// The trace up to the end of its last operation, with symbols, and after the contents of `start`.
    pub fn named(&self, lab: &GuestPool, start: &Image) -> Result<Vec<u8>> {
        let mut trace = self.reader()?;
        while trace.read()?.is_some() {}
        let mut stacks = trace.stacks().clone();
        lab.name_frames(&mut stacks)?;
        let mut writer = Writer::with_stacks(Vec::new(), lab.config.sizes, &stacks)?;
        start.contents().try_for_each(|event| writer.write(Stack::NONE, event))?;
        let mut trace = self.reader()?;
        while let Some(record) = trace.read()? {
            writer.write(record.stack, record.event)?;
            if record.event == Event::Mark(Mark::Success) {
                break;
            }
        }
        Ok(writer.finish()?)
    }
}

pub fn read_trace(trace: &[u8]) -> Result<Reader> {
    Reader::new(Cursor::new(trace.to_vec()), "the guest's trace")
}
