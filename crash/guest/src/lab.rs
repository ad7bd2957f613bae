//! The guests of one test or campaign. Each serves many requests, and is replaced once one has spoilt it.

use std::collections::HashSet;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use pmbench_agent::{Reply, Request};
use pmbench_model::{CrashImage, Digest, Image, LineSet};
use pmbench_symbols::{Kallsyms, KernelDebugInfo};
use pmbench_tester::{Isolation, Outcome, Recovery};
use pmbench_trace::{Event, Reader, Span, Stacks, Symbol};

use crate::guest::{Answer, Factory, Guest, ProgramFiles, Role};
use crate::{Config, Field, Times, Tracer, media};

/// Then a guest is replaced, so that what a file system leaks cannot add up.
const REQUESTS_PER_GUEST: usize = 2000;
/// A test does more than a recovery, and under the tracer.
pub(crate) const TIMEOUTS_PER_TEST: u32 = 4;

/// What a guest is asked once, or why it could not be.
type Learnt<T> = OnceLock<Result<T, String>>;

pub struct GuestPool<'a> {
    pub config: &'a Config,
    factory: Factory,
    /// How long a recovery may take.
    pub(crate) limit: Duration,
    /// For each role.
    idle: [Mutex<Vec<Guest>>; 2],
    /// The images whose recovery has hung in a clean guest too.
    hanging: Mutex<HashSet<Digest>>,
    kallsyms: Learnt<Kallsyms>,
    unkept_fields: Learnt<Vec<Field>>,
    debug_info: Mutex<KernelDebugInfo>,
    started: Instant,
    times: Mutex<Times>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn once<T>(cell: &Learnt<T>, learn: impl FnOnce() -> Result<T>) -> Result<&T> {
    let learnt = cell.get_or_init(|| learn().map_err(|error| format!("{error:#}")));
    learnt.as_ref().map_err(|error| anyhow!("{error}"))
}

impl<'a> GuestPool<'a> {
    /// Relative paths of the config start at `folder`. After the deadline, all work ends with an error.
    pub fn boot(
        config: &'a Config,
        folder: &Path,
        program_files: Option<&ProgramFiles>,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        let (started, debug_files) = (Instant::now(), config.code(folder)?.debug_files);
        let (factory, debug_info) = thread::scope(|scope| {
            let loading = scope.spawn(|| KernelDebugInfo::load(&debug_files));
            (Factory::boot(config, folder, program_files, deadline), loading.join())
        });
        // The agent times each command of a program itself.
        let of_program = |ProgramFiles { program, .. }: &ProgramFiles| {
            let commands = 2 + program.setup.len().max(program.run.len()) + program.then.len();
            program.timeout * commands as u32
        };
        Ok(Self {
            config,
            factory: factory?,
            limit: config.timeout + program_files.map(of_program).unwrap_or_default(),
            idle: Default::default(),
            hanging: Mutex::default(),
            kallsyms: OnceLock::new(),
            unkept_fields: OnceLock::new(),
            debug_info: Mutex::new(
                debug_info.map_err(|_| anyhow!("cannot read the kernel's lines"))?,
            ),
            started,
            times: Mutex::new(Times { boot: started.elapsed(), ..Times::default() }),
        })
    }

    pub fn times(&self) -> Times {
        Times { whole: self.started.elapsed(), ..*self.spent() }
    }

    pub(crate) fn spent(&self) -> MutexGuard<'_, Times> {
        lock(&self.times)
    }

    pub fn tracer(&self) -> Tracer<'_> {
        Tracer::new(self)
    }

    pub(crate) fn take(&self, role: Role, isolation: Isolation) -> Result<Guest> {
        if isolation == Isolation::Warm
            && let Some(guest) = lock(&self.idle[role as usize]).pop()
        {
            return Ok(guest);
        }
        let start = Instant::now();
        let guest = self.factory.copy(role)?;
        self.spent().copies.add(start.elapsed());
        Ok(guest)
    }

    pub(crate) fn give_back(&self, role: Role, guest: Guest) {
        if guest.requests < REQUESTS_PER_GUEST {
            lock(&self.idle[role as usize]).push(guest);
        }
    }

    /// The empty file system.
    pub fn format(&self) -> Result<Image> {
        let mut guest = self.take(Role::Tracing, Isolation::Warm)?;
        let start = Instant::now();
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
        let image = media::read(&guest.testbed, self.config.sizes)?;
        self.spent().preparation.add(start.elapsed());
        self.give_back(Role::Tracing, guest);
        Ok(image)
    }

    /// For a request that only teaches us something. If the file system fails it, as it then will
    /// fail the tests, the reply is empty.
    fn learn(&self, request: &Request, image: Image) -> Result<Reply> {
        let mut guest = self.take(Role::Recovering, Isolation::Warm)?;
        let start = Instant::now();
        media::load(&guest.testbed, self.config.sizes, &image.into())?;
        let answer = guest.ask(request, self.config.timeout * TIMEOUTS_PER_TEST)?;
        self.spent().preparation.add(start.elapsed());
        if answer.leaves_guest_usable() {
            self.give_back(Role::Recovering, guest);
        }
        Ok(answer.reply.ok().filter(|reply| reply.error.is_none()).unwrap_or_default())
    }

    /// The first call takes a moment, so it is worth making beside other work.
    pub fn kallsyms(&self) -> Result<&Kallsyms> {
        once(&self.kallsyms, || {
            let reply = self.learn(&Request::Symbols, Image::default())?;
            Ok(Kallsyms::parse(&String::from_utf8_lossy(&reply.attachments.concat())))
        })
    }

    pub(crate) fn name_frames(&self, stacks: &mut Stacks) -> Result<()> {
        let (kallsyms, debug_info) = (self.kallsyms()?, lock(&self.debug_info));
        for address in stacks.all_addresses() {
            let Some((function, offset, module)) = kallsyms.find(address) else { continue };
            for symbol in
                debug_info.expand(Symbol { function, offset, module, ..Symbol::default() })
            {
                stacks.name(address, symbol);
            }
        }
        Ok(())
    }

    /// The fields that even a clean remount changes, and those that the config ignores.
    pub fn unkept_fields(&self, empty: &Image) -> Result<&[Field]> {
        let fields = once(&self.unkept_fields, || {
            let mut fields = self.config.fs.ignored_fields.clone();
            let reply = self.learn(&Request::Probe, empty.clone())?;
            for earlier in &reply.earlier_tree.0 {
                let later = reply.tree.0.iter().find(|later| later.path == earlier.path);
                fields.extend(later.into_iter().flat_map(|later| Field::differing(earlier, later)));
            }
            fields.sort_unstable();
            fields.dedup();
            Ok(fields)
        });
        fields.map(Vec::as_slice)
    }

    /// Has a guest answer a request that mounts the image.
    pub fn recover(
        &self,
        image: &CrashImage,
        request: &Request,
        isolation: Isolation,
    ) -> Result<Recovery<Reply>> {
        let isolation = if self.config.has_clean_guests { Isolation::Clean } else { isolation };
        let (recovery, has_timed_out) = self.recover_once(image, request, isolation)?;
        if !has_timed_out || lock(&self.hanging).contains(&image.digest()) {
            return Ok(recovery);
        }
        log::info!("a recovery has timed out, and is repeated in a clean guest");
        let (recovery, hangs_again) = self.recover_once(image, request, Isolation::Clean)?;
        if hangs_again {
            lock(&self.hanging).insert(image.digest());
        } else {
            self.spent().stalls += 1;
        }
        Ok(recovery)
    }

    /// [`Self::recover`], and then the config's `fsck` on what a mere mount leaves of the image.
    pub fn recover_and_check(
        &self,
        image: &CrashImage,
        request: &Request,
        isolation: Isolation,
    ) -> Result<Recovery<Reply>> {
        let mut recovery = self.recover(image, request, isolation)?;
        if self.config.fs.fsck.is_none() || recovery.outcome.state().is_none() {
            return Ok(recovery);
        }
        let checked = self.recover(image, &Request::Fsck, isolation)?;
        if checked.outcome.state().is_none() {
            return Ok(checked);
        }
        if let Some(reads) = &mut recovery.reads {
            reads.extend(&checked.reads);
        }
        Ok(recovery)
    }

    /// With whether it has timed out.
    fn recover_once(
        &self,
        image: &CrashImage,
        request: &Request,
        isolation: Isolation,
    ) -> Result<(Recovery<Reply>, bool)> {
        let mut guest = self.take(Role::Recovering, isolation)?;
        let start = Instant::now();
        media::load(&guest.testbed, self.config.sizes, image)?;
        let answer = guest.ask(request, self.limit)?;
        let has_reads = answer.reply.is_ok() && self.config.watches_reads();
        let reads = has_reads.then(|| lines_read(&guest)).transpose()?;
        self.spent().recoveries.add(start.elapsed());
        if !answer.leaves_guest_usable() {
            log::info!("guest {} is replaced, since a recovery has spoilt it", guest.testbed.id());
        } else if isolation == Isolation::Warm {
            self.give_back(Role::Recovering, guest);
        }
        let Answer { reply, log, logged_error, has_timed_out } = answer;
        let outcome = match reply {
            Err(how) => Outcome::Crash(how),
            Ok(mut reply) => match (reply.error.take(), logged_error) {
                (None, None) => Outcome::State(reply),
                (None, Some(logged)) => Outcome::Error(format!("the kernel logged: {logged}")),
                (Some(error), Some(logged)) if !error.contains(&logged) => {
                    Outcome::Error(format!("{error}; the kernel logged: {logged}"))
                }
                (Some(error), _) => Outcome::Error(error),
            },
        };
        Ok((Recovery { outcome, reads, log }, has_timed_out))
    }
}

fn lines_read(guest: &Guest) -> Result<LineSet> {
    let (mut trace, mut lines) = (Reader::open(&guest.testbed.trace())?, LineSet::default());
    while let Some(record) = trace.read()? {
        if let Event::Read { address, bytes, .. } = record.event {
            lines.insert(Span::new(address, bytes));
        }
    }
    Ok(lines)
}
