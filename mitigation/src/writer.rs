//! The one write call, and the strategies behind it.

use std::{fmt, io};

use crate::Medium;
use crate::adaptive::Adaptive;
use crate::node::NodeCpus;
use crate::semaphore::Semaphore;
use crate::workqueue::Workqueue;

/// How a [`Writer`] keeps its device from overload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Every thread copies at once, without a limit.
    None,
    /// At most `limit` threads copy at once, and the other threads sleep.
    ///
    /// This trades tail latency for bandwidth. Waking a thread takes as long as a write, so a
    /// thread that comes straight back keeps its permit. Waiters are served in order, each after a
    /// slice of 100 to 500 µs, and spin for at most 20 µs at the end of that slice.
    Semaphore {
        /// The most threads that copy at once; at least 1.
        limit: u32,
    },
    /// `limit` workers on the memory's NUMA node copy for the callers. This pays where it saves a
    /// remote access.
    ///
    /// The threads spin while that is cheaper than sleeping. For a copy of up to 32 KiB, the caller
    /// spins until its worker is done, and the worker spins until the next copy comes. Only `limit`
    /// callers do so at a time; the others take turns as on the semaphore, with its tail latency.
    /// No spin lasts over 80 µs. When spins take over 12 µs on average, which is what a sleep and a
    /// wake-up cost, they stop for up to 512 writes. Callers then queue up and sleep, as they do
    /// for longer copies.
    Workqueue {
        /// The number of workers; at least 1.
        limit: u32,
    },
    /// Measures the other strategies, and takes the one with the least CPU time among those that
    /// keep 85% of the highest bandwidth.
    ///
    /// It hands writes to workers only if it knows the memory's [node](WriterBuilder::node), and
    /// only for threads that run outside that node. It searches like this:
    ///
    /// - Under a new load, it climbs the limits 1, 2, 3, 4, 6, 8 and so on up to 64, until a limit
    ///   gains under 12%. A limit that lets all threads in counts as [`Strategy::None`].
    /// - If some threads are remote, it also climbs the number of workers. Under that choice, local
    ///   threads copy for themselves, as many at once as there are workers.
    /// - Afterwards, it tries the next lower limit, the next higher limit and the other strategy,
    ///   at intervals that grow to 1.5 s.
    /// - If the bandwidth scatters, as among busy neighbours, it measures each choice for longer
    ///   than the usual 9 ms, and again if a choice may have been unlucky. It then asks for up to
    ///   95% of the highest bandwidth.
    /// - If the number of threads grows by half or halves, or the bandwidth stays 25% off, it
    ///   starts anew.
    ///
    /// The search has no thread of its own: writers read their CPU clock some thousand times a
    /// second, and one of them decides. Workers start when they are first tried; if a cpuset
    /// forbids that, the search does without them. A trial of a bad choice slows the writes of
    /// those milliseconds, so a fixed strategy has the lower worst-case latency.
    Adaptive,
}

impl Strategy {
    /// The strategy's fixed limit, if it has one.
    pub fn limit(self) -> Option<u32> {
        match self {
            Self::Semaphore { limit } | Self::Workqueue { limit } => Some(limit),
            Self::None | Self::Adaptive => None,
        }
    }
}

/// Writes to one PM device. Its limit holds among all threads that share the writer.
///
/// Dropping the writer ends its workers. Workers do not survive `fork`, so a child process needs
/// its own writer.
pub struct Writer {
    medium: Medium,
    way: Way,
}

enum Way {
    Direct,
    Semaphore(Semaphore),
    Workqueue { queue: Workqueue, workers: u32, min_size: usize },
    Adaptive(Box<Adaptive>),
}

/// The options of a [`Writer`]. [`Writer::builder`] makes one.
///
/// ```
/// use pmbench_mitigation::{Copier, Distance, Medium, Strategy, Writer};
///
/// let optane = Medium::emulated_optane(Copier::fastest(), Distance::Remote);
/// let writer = Writer::builder(Strategy::Workqueue { limit: 2 }).medium(optane).build()?;
/// let mut memory = vec![0; 16384];
/// writer.write(&mut memory, &[7; 16384]);
/// assert_eq!(writer.in_use(), Strategy::Workqueue { limit: 2 });
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct WriterBuilder {
    strategy: Strategy,
    medium: Medium,
    node: Option<u32>,
    min_size: usize,
}

impl Writer {
    /// Makes a writer with the fastest copy routine. On a machine with several NUMA nodes, use
    /// [`builder`](Self::builder) and name the device's node.
    ///
    /// # Errors
    /// The same as for [`WriterBuilder::build`].
    pub fn new(strategy: Strategy) -> io::Result<Self> {
        Self::builder(strategy).build()
    }

    /// Starts a writer with the default options, which the builder can change.
    pub fn builder(strategy: Strategy) -> WriterBuilder {
        WriterBuilder { strategy, medium: Medium::default(), node: None, min_size: 4096 }
    }

    /// Copies `src` to `dst`, at any alignment, and may sleep for its turn. If
    /// `dst` is persistent memory, the data is durable on return.
    ///
    /// # Panics
    /// If the lengths differ.
    #[inline]
    pub fn write(&self, dst: &mut [u8], src: &[u8]) {
        match &self.way {
            Way::Semaphore(semaphore) => {
                let _permit = semaphore.acquire();
                self.medium.write(dst, src);
            }
            Way::Workqueue { queue, min_size, .. } if src.len() >= *min_size => {
                queue.write(dst, src)
            }
            Way::Adaptive(adaptive) => adaptive.write(&self.medium, dst, src),
            Way::Direct | Way::Workqueue { .. } => self.medium.write(dst, src),
        }
    }

    /// How many threads may copy at this moment, if that is limited.
    pub fn limit(&self) -> Option<u32> {
        self.in_use().limit()
    }

    /// The strategy that writes follow at this moment. For [`Strategy::Adaptive`], this is its
    /// current choice among the other strategies.
    pub fn in_use(&self) -> Strategy {
        match &self.way {
            Way::Direct => Strategy::None,
            Way::Semaphore(semaphore) => Strategy::Semaphore { limit: semaphore.limit() },
            Way::Workqueue { workers, .. } => Strategy::Workqueue { limit: *workers },
            Way::Adaptive(adaptive) => adaptive.in_use(),
        }
    }

    /// The bytes that [`Strategy::Adaptive`] has written under each of its choices; nothing for
    /// the other strategies. Each thread's count lags by a fraction of a millisecond of writing.
    pub fn bytes_by_choice(&self) -> Vec<(Strategy, u64)> {
        match &self.way {
            Way::Adaptive(adaptive) => adaptive.bytes_by_choice(),
            _ => Vec::new(),
        }
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Writer").field("limit", &self.limit()).finish_non_exhaustive()
    }
}

impl WriterBuilder {
    /// Uses another copy routine, or emulated Optane. The default is [`Medium::default`].
    pub fn medium(self, medium: Medium) -> Self {
        Self { medium, ..self }
    }

    /// Names the NUMA node of the device, to whose CPUs the workers are pinned. For a node without
    /// CPUs, such as CXL memory, the workers are pinned to the nearest CPUs. By default the node is
    /// unknown, and workers are not pinned.
    pub fn node(self, node: u32) -> Self {
        Self { node: Some(node), ..self }
    }

    /// Sets the size below which a copy is not handed to a worker, and so bypasses the limit of
    /// [`Strategy::Workqueue`]. The default is 4096 bytes.
    pub fn min_size(self, min_size: usize) -> Self {
        Self { min_size, ..self }
    }

    /// Makes the writer, and starts the workers of a [`Strategy::Workqueue`].
    ///
    /// # Errors
    /// If the limit is 0, or if a workqueue's workers cannot be started on their node. If the node
    /// does not exist, [`Strategy::Adaptive`] does without workers instead.
    pub fn build(self) -> io::Result<Writer> {
        let way = match self.strategy {
            Strategy::Semaphore { limit: 0 } | Strategy::Workqueue { limit: 0 } => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidInput,
                    "a limit of 0 lets nobody write; give at least 1",
                ));
            }
            Strategy::None => Way::Direct,
            Strategy::Semaphore { limit } => Way::Semaphore(Semaphore::new(limit)),
            Strategy::Workqueue { limit } => {
                let cpus = self.node.map(NodeCpus::of).transpose()?;
                let queue = Workqueue::new(&self.medium, cpus);
                queue.set_limit(limit)?;
                Way::Workqueue { queue, workers: limit, min_size: self.min_size }
            }
            Strategy::Adaptive => {
                // On a node that does not exist, it does without workers.
                let cpus = self.node.and_then(|node| NodeCpus::of(node).ok());
                Way::Adaptive(Adaptive::new(&self.medium, cpus, self.min_size).into())
            }
        };
        Ok(Writer { medium: self.medium, way })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Copier, Distance};

    const ALL: [Strategy; 4] = [
        Strategy::None,
        Strategy::Semaphore { limit: 2 },
        Strategy::Workqueue { limit: 2 },
        Strategy::Adaptive,
    ];

    #[test]
    fn every_strategy_writes_each_threads_data_and_nothing_else() {
        let source = Vec::from_iter((0..70_000u32).map(|at| (at * 7 % 251) as u8 + 1));
        let media =
            [Medium::default(), Medium::emulated_optane(Copier::fastest(), Distance::Local)];
        for (strategy, medium) in
            ALL.into_iter().flat_map(|strategy| media.clone().map(|medium| (strategy, medium)))
        {
            let writer = Writer::builder(strategy).medium(medium).build().unwrap();
            let job = || {
                for (start, len) in (0..=64)
                    .flat_map(|start| [0, 1, 63, 4095, 4096, 65_537].map(|len| (start, len)))
                {
                    let (src, mut memory) = (&source[start * 5..][..len], vec![0; len + 128]);
                    writer.write(&mut memory[start..][..len], src);
                    assert!(
                        memory == [&vec![0; start], src, &vec![0; 128 - start]].concat(),
                        "{strategy:?}"
                    );
                }
            };
            std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(job))));
        }
    }

    #[test]
    fn a_bad_call_panics_in_its_caller_and_leaves_the_writer_whole() {
        for strategy in [Strategy::Semaphore { limit: 1 }, Strategy::Workqueue { limit: 1 }] {
            let (writer, mut memory) = (Writer::new(strategy).unwrap(), [0; 5000]);
            assert!(
                std::thread::scope(|scope| scope
                    .spawn(|| writer.write(&mut [0; 9], &[0; 5000]))
                    .join())
                .is_err()
            );
            writer.write(&mut memory, &[1; 5000]);
            assert_eq!(memory, [1; 5000]);
        }
    }

    /// Three threads write until `is_enough`. It says whether workers have copied for them.
    fn adaptive_uses_workers(
        distance: Distance,
        len: usize,
        is_enough: impl Fn(u64, bool) -> bool + Sync,
    ) -> bool {
        let medium = Medium::emulated_optane(Copier::fastest(), distance);
        let writer = Writer::builder(Strategy::Adaptive).medium(medium).build().unwrap();
        let has_used_workers = || {
            let choices = writer.bytes_by_choice();
            choices.iter().any(|(choice, _)| matches!(choice, Strategy::Workqueue { .. }))
        };
        let job = || {
            let mut memory = vec![0; len];
            for writes in (0..).take_while(|&writes| !is_enough(writes, has_used_workers())) {
                let source = vec![writes as u8; len];
                writer.write(&mut memory, &source);
                assert!(memory == source);
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(job))));
        has_used_workers()
    }

    #[test]
    fn adaptive_tries_workers_only_for_remote_writes_that_are_large_enough() {
        let until_workers = |writes, has_used_workers| has_used_workers || writes > 1_000_000;
        assert!(adaptive_uses_workers(Distance::Remote, 16384, until_workers));
        assert!(!adaptive_uses_workers(Distance::Local, 16384, |writes, _| writes > 10_000));
        assert!(!adaptive_uses_workers(Distance::Remote, 2048, |writes, _| writes > 30_000));
    }

    #[test]
    fn what_cannot_work_is_refused() {
        assert!(Writer::new(Strategy::Semaphore { limit: 0 }).is_err());
        let error =
            Writer::builder(Strategy::Workqueue { limit: 1 }).node(9999).build().unwrap_err();
        assert!(error.to_string().contains("node 9999"));
    }
}
