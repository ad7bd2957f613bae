//! A fuzzer's feedback from branches: each basic block of the user's code has a trap until it runs.

use std::sync::atomic::Ordering::Relaxed;

use pmbench_channel::{Kind, Message};
use pmbench_rewrite::Block;

use super::Code;
use super::module::Module;
use crate::fork::{self, Discovery};
use crate::sys::memory::Source;
use crate::tracer::Tracer;

/// The constants of a longer block have little to do with its branch.
const MAX_BLOCK_BYTES: u64 = 256;

/// It is the same in every process, and in every run of pmbench.
fn id_of(module: &Module, address: u64) -> u64 {
    let name = module.loaded.file_name().iter();
    let hash = name.fold(0, |hash: u32, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    u64::from(hash) << 32 | (address - module.loaded.bias) & 0xffff_ffff
}

impl Code {
    pub(crate) fn set_block_traps(&mut self) {
        self.modules.iter_mut().for_each(Module::set_block_traps);
    }

    pub(crate) fn retire_block(&mut self, start: u64) {
        if let Some(module) = self.modules.iter_mut().find(|module| module.has(start)) {
            module.retire_block(start);
        }
    }
}

impl Tracer {
    /// Takes a fault at `address`. True if it was only a block's trap, and the instruction can now run.
    pub(crate) fn enter_block(&mut self, address: u64, is_trap: bool) -> bool {
        let Some(module) = self.code.modules.iter_mut().find(|module| module.has(address)) else {
            return false;
        };
        let Some(&is_new) = module.blocks.get(&address).filter(|_| is_trap) else { return false };
        let can_run = module.retire_block(address);
        if !is_new {
            // Another thread may have removed the trap just now. A fault of the program's comes again.
            return can_run
                && crate::sys::thread::current().retried_block.replace(address) != address;
        }
        let block = Block::decode(&module.pristine(address, MAX_BLOCK_BYTES), address);
        let id = id_of(module, address);
        let branches = Vec::from_iter(block.branches.iter().map(|&to| id_of(module, to)));
        let texts = Vec::from_iter(
            block.addresses.iter().filter_map(|&at| Some(module.text_at(at)?.to_vec())),
        );
        self.send_seldom(Message::new(Kind::Block, id), Source::of_words(&branches));
        for (number, bytes) in block.numbers {
            self.send(Message { variant: bytes, ..Message::new(Kind::Number, number) });
        }
        for text in texts {
            self.send_seldom(Message::new(Kind::Text, 0), Source::of_bytes(&text));
        }
        if self.channel.forks.retires_blocks.load(Relaxed) {
            fork::teach(Discovery::Block(address));
        }
        can_run
    }
}
