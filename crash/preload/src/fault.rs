//! What becomes of a SIGSEGV.

use libc::{REG_ERR, REG_RBP, REG_RIP, REG_RSP};

use crate::code::Route;
use crate::emulate;
use crate::stacks::Origin;
use crate::sys::context::Context;
use crate::sys::lock::{Guard, lock};
use crate::sys::mappings::{LOADABLE, STORABLE};
use crate::tracer::is_armed;

const WAS_WRITE: u64 = 2;
const WAS_FETCH: u64 = 16;

/// `address` is that of a page fault. False if the fault is the program's own.
pub(crate) fn handle(context: &mut Context, address: Option<u64>) -> bool {
    let error = context.get(REG_ERR);
    let table = if error & WAS_WRITE == 0 { &LOADABLE } else { &STORABLE };
    let is_pm =
        error & WAS_FETCH == 0 && address.is_some_and(|address| table.find(address).is_some());
    let Some(mut tracer) = lock().filter(|_| is_armed()) else {
        leave_tracer(context);
        return false;
    };
    tracer.at_length(|tracer| {
        let (rip, rsp, rbp) = (context.get(REG_RIP), context.get(REG_RSP), context.get(REG_RBP));
        let origin = Origin { address: tracer.code.original(rip), rsp, rbp, step: None };
        let untraceable = match tracer.code.route(rip, is_pm, tracer.channel) {
            Route::To(address) => {
                context.set(REG_RIP, address);
                return true;
            }
            Route::NotOurs => {
                context.set(REG_RIP, origin.address);
                return false;
            }
            Route::Emulate(instruction) => match emulate::scattered(tracer, &instruction, context, &origin) {
                Some(()) => return true,
                None => instruction,
            },
            Route::Untraceable(instruction) => instruction,
        };
        let name = format!("{:?}", untraceable.mnemonic()).to_lowercase();
        tracer.stop(&format!("it accesses the file with the instruction `{name}`, which cannot be traced; copy through a buffer there"), Some(&origin))
    })
}

/// Before the program's handler runs for a fault. It may never return, so the lock is let go,
/// and it sees the instruction at its original address.
pub(crate) fn leave_tracer(context: &mut Context) {
    if let Some(tracer) = Guard::resume().or_else(|| is_armed().then(lock)?) {
        context.set(REG_RIP, tracer.code.original(context.get(REG_RIP)));
    }
}
