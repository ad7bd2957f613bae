//! Runs a test in a tracing guest, and stores its trace.

use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow};
use pmbench_agent::{Boundary, Request};
use pmbench_model::Image;
use pmbench_report::TestResult;
use pmbench_schema::replace_with;
use pmbench_symbols::KernelDebugInfo;
use pmbench_trace::{Event, Mark, Reader, Stack, Stacks, Symbol, Writer};

use crate::config::Config;
use crate::guest::{Factory, Guest};
use crate::media;
use crate::suite::Test;

/// A test does more than a recovery, and under the tracer.
const TIMEOUTS_PER_TEST: u32 = 4;

/// Keeps its guest for the next test, unless that has crashed.
pub(crate) struct Recorder<'a> {
    config: &'a Config,
    factory: &'a Factory,
    guest: Option<Guest>,
    debug_info: KernelDebugInfo,
}

pub(crate) enum Recording {
    Traced(Vec<Boundary>),
    /// It was skipped, or it has failed.
    Ended(Box<TestResult>),
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(config: &'a Config, factory: &'a Factory, code_files: &[PathBuf]) -> Self {
        Self { config, factory, guest: None, debug_info: KernelDebugInfo::load(code_files) }
    }

    fn guest(&mut self) -> Result<Guest> {
        self.guest.take().map_or_else(|| self.factory.boot(), Ok)
    }

    /// The empty file system, from which every test starts.
    pub(crate) fn format(&mut self) -> Result<Image> {
        let mut guest = self.guest()?;
        let answer = guest.ask(&Request::Format, self.config.timeout * TIMEOUTS_PER_TEST)?;
        let error = match &answer.reply {
            Ok(reply) if reply.is_spoilt && reply.error.is_none() => {
                Some("`format` has left a device in use")
            }
            Ok(reply) => reply.error.as_deref(),
            Err(how) => Some(&**how),
        };
        if let Some(error) = error {
            let log =
                String::from_iter(answer.log.lines().take(10).map(|line| format!("\n  {line}")));
            return Err(anyhow!("{error}{log}").context(
                "cannot make the file system; check [fs], and `modules` and `programs` in [vm]",
            ));
        }
        media::read(&self.guest.insert(guest).testbed, self.config.sizes)
    }

    pub(crate) fn record(&mut self, test: &Test, base: &Image, path: &Path) -> Result<Recording> {
        let (mut guest, Config { sizes, timeout, .. }) = (self.guest()?, self.config);
        media::load(&guest.testbed, *sizes, &base.clone().into())?;
        let answer = guest.ask(&Request::Trace(test.body.clone()), *timeout * TIMEOUTS_PER_TEST)?;
        let (is_usable, log) = (answer.leaves_guest_usable(), answer.log);
        let failed = |reason| Recording::Ended(TestResult::failed(&test.name, reason, log).into());
        let recording = match answer.reply {
            Err(how) => failed(format!("the guest crashed or hung: {how}")),
            Ok(reply) => match reply.error {
                Some(error) if reply.is_unsupported => {
                    Recording::Ended(TestResult::skipped(&test.name, error).into())
                }
                Some(error) => failed(error),
                None if !is_usable => failed("`unmount` has left a device in use".into()),
                None if reply.boundaries.len() < 2 => {
                    failed("it reached no `checkpoint`, so it has no operation".into())
                }
                None => match self.store(&mut guest, base, path)? {
                    Some(gap) => failed(gap),
                    None => Recording::Traced(reply.boundaries),
                },
            },
        };
        self.guest = is_usable.then_some(guest);
        Ok(recording)
    }

    /// Stores the test's part of the trace, after the base and with symbols.
    /// Returns what is wrong with it, if the media hold anything that it does not explain.
    fn store(&self, guest: &mut Guest, base: &Image, path: &Path) -> Result<Option<String>> {
        let (mut trace, mut expected) = (Reader::open(&guest.testbed.trace())?, base.clone());
        while let Some(record) = trace.read()? {
            expected.apply(record.event);
        }
        let actual = media::read(&guest.testbed, self.config.sizes)?;
        if actual.digest() != expected.digest() {
            let (medium, address) =
                actual.difference(&expected).context("two digests differ for one image")?;
            let medium = medium.name();
            return Ok(Some(format!(
                "the trace does not explain {medium} at {address:#x}; the tracer sees no DMA into PM, and no write after `unmount`"
            )));
        }
        let stacks = self.named(guest, trace.stacks().clone())?;
        let mut trace = Reader::open(&guest.testbed.trace())?;
        replace_with(path, |file| {
            let mut writer = Writer::with_stacks(file, self.config.sizes, &stacks)?;
            base.contents().try_for_each(|event| writer.write(Stack::NONE, event))?;
            while let Some(record) = trace.read().map_err(std::io::Error::other)? {
                writer.write(record.stack, record.event)?;
                if record.event == Event::Mark(Mark::Success) {
                    break;
                }
            }
            writer.finish().map(drop)
        })?;
        Ok(None)
    }

    fn named(&self, guest: &mut Guest, mut stacks: Stacks) -> Result<Stacks> {
        let addresses = stacks.all_addresses();
        let answer = guest.ask(&Request::Symbols(addresses.clone()), self.config.timeout)?;
        let symbols =
            answer.reply.map_err(Error::msg).context("cannot get the kernel's symbols")?.symbols;
        for (address, symbol) in addresses.into_iter().zip(symbols) {
            if let Some((function, offset, module)) = symbol {
                let symbol = Symbol { function, offset, module, ..Symbol::default() };
                self.debug_info
                    .expand(symbol)
                    .into_iter()
                    .for_each(|symbol| stacks.name(address, symbol));
            }
        }
        Ok(stacks)
    }
}
