//! What is sampled, and what each sample holds.

use anyhow::Result;
use perf_event_open_sys::bindings as abi;
use pmbench_host::Cpus;

use crate::record::REGISTERS;

/// Three rings of this size on each CPU fit what any user may lock.
const RING_PAGES: usize = 32;

/// What one sample stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SampledQuantity {
    /// Nanoseconds of a CPU.
    Time,
    /// Stores and flushes.
    Stores,
    /// Loads that miss the last cache.
    Misses,
    /// Operations of any kind.
    Operations,
}

#[derive(Clone)]
pub struct Event {
    pub meaning: SampledQuantity,
    pub period: u64,
    pub cpus: Cpus,
    pub attributes: abi::perf_event_attr,
    /// The size of each CPU's ring buffer; a power of two.
    pub ring_pages: usize,
}

impl Event {
    pub fn new(meaning: SampledQuantity, type_: u32, config: u64, period: u64, cpus: Cpus) -> Self {
        let mut attributes = abi::perf_event_attr { type_, config, ..Default::default() };
        attributes.__bindgen_anon_1.sample_period = period;
        attributes.sample_type = u64::from(
            abi::PERF_SAMPLE_IP
                | abi::PERF_SAMPLE_TID
                | abi::PERF_SAMPLE_TIME
                | match meaning {
                    SampledQuantity::Time => 0,
                    SampledQuantity::Stores | SampledQuantity::Misses => abi::PERF_SAMPLE_ADDR,
                    SampledQuantity::Operations => {
                        abi::PERF_SAMPLE_ADDR | abi::PERF_SAMPLE_DATA_SRC
                    }
                },
        );
        attributes.set_sample_id_all(1);
        attributes.set_use_clockid(1);
        attributes.clockid = nix::libc::CLOCK_MONOTONIC;
        // IBS takes no filter.
        attributes.set_exclude_kernel(
            matches!(meaning, SampledQuantity::Stores | SampledQuantity::Misses).into(),
        );
        Self { meaning, period, cpus, attributes, ring_pages: RING_PAGES }
    }

    /// `cpu-clock` on each busy CPU. It also reports the mappings of code, names, and the start and
    /// end of threads.
    pub fn timer(period_ns: u64) -> Result<Self> {
        let (kind, clock) = (abi::PERF_TYPE_SOFTWARE, abi::PERF_COUNT_SW_CPU_CLOCK.into());
        let mut event = Self::new(SampledQuantity::Time, kind, clock, period_ns, Cpus::online()?);
        let attributes = &mut event.attributes;
        attributes.set_exclude_idle(1);
        attributes.set_mmap(1);
        attributes.set_mmap2(1);
        attributes.set_comm(1);
        attributes.set_comm_exec(1);
        attributes.set_task(1);
        Ok(event)
    }

    pub fn with_registers(mut self) -> Self {
        self.attributes.sample_type |= u64::from(abi::PERF_SAMPLE_REGS_USER);
        self.attributes.sample_regs_user = REGISTERS;
        self
    }

    pub fn with_kernel_stacks(mut self) -> Self {
        self.attributes.sample_type |= u64::from(abi::PERF_SAMPLE_CALLCHAIN);
        self.attributes.set_exclude_callchain_user(1);
        self
    }

    pub fn with_physical_addresses(mut self) -> Self {
        self.attributes.sample_type |= u64::from(abi::PERF_SAMPLE_PHYS_ADDR);
        self
    }
}
