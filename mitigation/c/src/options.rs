//! `struct pmbench_writer_options` and the header's enums.

use std::ffi::{c_int, c_uint};
use std::io;

use pmbench_mitigation::{Copier, Distance, Medium, Strategy, Writer};

use crate::error::invalid;

const NONE: c_int = 0;
const SEMAPHORE: c_int = 1;
const WORKQUEUE: c_int = 2;
const ADAPTIVE: c_int = 3;

const EMULATE_NOTHING: c_int = 0;
const EMULATE_LOCAL_OPTANE: c_int = 1;
const EMULATE_REMOTE_OPTANE: c_int = 2;

const UNKNOWN_NODE: c_int = -1;
const MAX_LIMIT: c_uint = 1024;

/// The enums are integers here, since C may pass any value.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Options {
    struct_size: usize,
    min_size: usize,
    strategy: c_int,
    limit: c_uint,
    node: c_int,
    emulation: c_int,
}

impl Options {
    pub(crate) const DEFAULT: Self = Self {
        struct_size: size_of::<Self>(),
        min_size: 4096,
        strategy: ADAPTIVE,
        limit: 3,
        node: UNKNOWN_NODE,
        emulation: EMULATE_NOTHING,
    };

    pub(crate) fn build(self) -> io::Result<Writer> {
        let builder = Writer::builder(self.strategy()?);
        let builder = builder.medium(self.medium()?).min_size(self.min_size);
        match u32::try_from(self.node) {
            Ok(node) => builder.node(node).build(),
            Err(_) if self.node == UNKNOWN_NODE => builder.build(),
            Err(_) => Err(invalid(format!(
                "there is no NUMA node {}; give the device's, or PMBENCH_UNKNOWN_NODE",
                self.node
            ))),
        }
    }

    fn strategy(self) -> io::Result<Strategy> {
        let limit = self.limit;
        match self.strategy {
            NONE => Ok(Strategy::None),
            ADAPTIVE => Ok(Strategy::Adaptive),
            SEMAPHORE | WORKQUEUE if !(1..=MAX_LIMIT).contains(&limit) => {
                Err(invalid(format!("`limit` is {limit}; give one from 1 to {MAX_LIMIT}")))
            }
            SEMAPHORE => Ok(Strategy::Semaphore { limit }),
            WORKQUEUE => Ok(Strategy::Workqueue { limit }),
            other => Err(invalid(format!(
                "there is no strategy {other}; give one of the PMBENCH_STRATEGY_ names"
            ))),
        }
    }

    fn medium(self) -> io::Result<Medium> {
        let optane = |distance| Medium::emulated_optane(Copier::fastest(), distance);
        match self.emulation {
            EMULATE_NOTHING => Ok(Medium::default()),
            EMULATE_LOCAL_OPTANE => Ok(optane(Distance::Local)),
            EMULATE_REMOTE_OPTANE => Ok(optane(Distance::Remote)),
            other => Err(invalid(format!(
                "there is no emulation {other}; give one of the PMBENCH_EMULATE_ names"
            ))),
        }
    }
}

/// Its `enum pmbench_strategy`.
pub(crate) fn strategy_code(strategy: Strategy) -> c_int {
    match strategy {
        Strategy::Semaphore { .. } => SEMAPHORE,
        Strategy::Workqueue { .. } => WORKQUEUE,
        Strategy::Adaptive => ADAPTIVE,
        _ => NONE,
    }
}
