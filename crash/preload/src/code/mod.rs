//! The program's code: its modules, and the way from an instruction to its trampoline.

mod blocks;
mod module;
mod patch;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use iced_x86::Instruction;
use pmbench_channel::{Channel, Kind, MODULE_SHIFT, Message};
use pmbench_rewrite::{Action, Function, Step, decode};
use rustc_hash::FxHashMap;

use crate::fork::{self, Discovery};
use crate::sys::loader::Loaded;
use crate::sys::memory::Source;
use crate::sys::{executable, raw};
use crate::tracer::Tracer;
use module::Module;
use patch::TrampolineBuilder;

const MAX_INSTRUCTION_BYTES: u64 = 15;

#[derive(Default)]
pub(crate) struct Code {
    modules: Vec<Module>,
    /// It is made when first needed, since most processes never map the file.
    builder: Option<TrampolineBuilder>,
    /// Trampolines for code of no module, which may be replaced: by its address and its bytes.
    generated: FxHashMap<(u64, Vec<u8>), u64>,
    can_patch: bool,
}

pub(crate) enum Route {
    To(u64),
    Emulate(Instruction),
    Untraceable(Instruction),
    NotOurs,
}

impl Tracer {
    /// Forgets the modules that are gone, and sets traps in those that are new.
    ///
    /// # Safety
    /// These modules are loaded now, and it is called again whenever the loader unloads one.
    pub(crate) unsafe fn update_modules(&mut self, loaded: Vec<Loaded>) {
        let Self { code, stacks, .. } = self;
        if code.modules.extract_if(.., |module| !loaded.contains(&module.loaded)).count() > 0 {
            stacks.forget();
        }
        code.can_patch = executable::prepare();
        for loaded in loaded {
            if self.code.modules.iter().all(|module| module.loaded != loaded) {
                // SAFETY: the next call drops it if it is unloaded.
                let mut module = unsafe { Module::new(loaded) };
                if let Some(offset) = module.undecodable_function() {
                    let path = String::from_utf8_lossy(&module.path);
                    self.stop(&format!("the function at {offset:#x} of {path} has an unknown instruction before a flush or a fence, which so cannot be traced; build it without APX"), None);
                }
                if !module.set_traps(
                    &mut self.code.builder.get_or_insert_with(TrampolineBuilder::new).factory,
                ) {
                    let path = String::from_utf8_lossy(&module.path);
                    self.stop(&format!("the code of {path} cannot be made writable, so its flushes cannot be traced; allow that (with SELinux: execmod)"), None);
                }
                self.code.modules.push(module);
            }
        }
    }

    /// An address as pmbench knows it: the same in every run.
    pub(crate) fn frame(&mut self, address: u64) -> u64 {
        let Some(module) = self.code.modules.iter_mut().find(|module| module.has(address)) else {
            return 0;
        };
        let is_new = module.number == 0;
        if is_new {
            module.number = self.channel.lock.definitions.fetch_add(1, Relaxed) + 1;
        }
        let (number, offset) = (u64::from(module.number), address - module.loaded.bias);
        if let Some(path) = is_new.then(|| module.path.clone()) {
            self.send_seldom(Message::new(Kind::Module, number), Source::of_bytes(&path));
        }
        number << MODULE_SHIFT | offset
    }
}

impl Code {
    fn module(&self, address: u64) -> Option<&Module> {
        self.modules.iter().find(|module| module.has(address))
    }

    pub(crate) fn is_system(&self, address: u64) -> bool {
        self.module(address).is_some_and(|module| module.is_system)
    }

    pub(crate) fn has(&self, address: u64) -> bool {
        self.module(address).is_some()
    }

    pub(crate) fn is_request(&self, address: u64) -> bool {
        self.module(address).is_some_and(|module| module.requests.contains(&address))
    }

    pub(crate) fn step(&self, address: u64) -> Step {
        self.module(address)
            .and_then(|module| module.frames.as_ref())
            .map(|frames| frames.step(address))
            .unwrap_or_default()
    }

    /// The instruction that the one at `address` is a copy of, or else that address.
    pub(crate) fn original(&self, address: u64) -> u64 {
        self.builder
            .as_ref()
            .and_then(|builder| builder.copies.get(&address))
            .copied()
            .unwrap_or(address)
    }

    /// Says how to go on after a fault, on PM or not.
    ///
    /// # Safety
    /// An instruction at `address` has just faulted, or it has in a copy of this process.
    pub(crate) unsafe fn route(&mut self, address: u64, is_pm: bool, channel: &Channel) -> Route {
        let original = self.original(address);
        let module = self.modules.iter_mut().find(|module| module.has(original));
        if let Some(&to) = module.as_ref().and_then(|module| module.detours.get(&address)) {
            return Route::To(to);
        }
        if !is_pm && !module.as_ref().is_some_and(|module| module.has_trap(address)) {
            return Route::NotOurs;
        }
        let bytes = module.as_ref().map_or_else(
            // SAFETY: the caller's.
            || unsafe { generated_bytes(original) },
            |it| it.pristine(original, MAX_INSTRUCTION_BYTES),
        );
        let (instruction, builder) =
            (decode(&bytes, original), self.builder.get_or_insert_with(TrampolineBuilder::new));
        builder.is_detailed = channel.settings.is_detailed.load(Relaxed);
        match Action::of(&instruction, &mut builder.factory) {
            // Its trampoline has not taken it for an access to PM.
            _ if original != address => return Route::Untraceable(instruction),
            Action::Scattered => return Route::Emulate(instruction),
            Action::Nothing | Action::Untraceable => return Route::Untraceable(instruction),
            _ => {}
        }
        let alone = Function::around(&instruction, &bytes);
        let to = match module {
            Some(module) => {
                fork::teach(Discovery::Access(address));
                let may_patch = self.can_patch && !channel.settings.never_patches.load(Relaxed);
                may_patch
                    .then(|| builder.patch(module, address))
                    .flatten()
                    .or_else(|| builder.detour(module, &alone))
            }
            None => {
                let key = (address, bytes[..instruction.len()].to_vec());
                let known =
                    self.generated.get(&key).copied().or_else(|| builder.build_alone(&alone));
                known.map(|to| *self.generated.entry(key).or_insert(to))
            }
        };
        to.map_or(Route::Untraceable(instruction), Route::To)
    }

    /// Sends every call of the function at `address` to `replacement`. `original` gets an
    /// address at which the function can still be called.
    ///
    /// # Safety
    /// Both addresses are those of functions, and the replacement can stand in for the other.
    pub(crate) unsafe fn hook(
        &mut self,
        address: u64,
        replacement: u64,
        original: &AtomicU64,
    ) -> Option<()> {
        let module = self
            .modules
            .iter_mut()
            .find(|module| module.has(address))
            .filter(|_| self.can_patch)?;
        // SAFETY: the caller's.
        unsafe { self.builder.as_mut()?.hook(module, address, replacement, original) }
    }
}

/// The bytes of an instruction in no module. The page after it may not be mapped.
///
/// # Safety
/// The CPU has just fetched an instruction from `address`.
unsafe fn generated_bytes(address: u64) -> Vec<u8> {
    let bytes_on_page = MAX_INSTRUCTION_BYTES.min(raw::PAGE_BYTES - address % raw::PAGE_BYTES);
    // SAFETY: that page is mapped.
    let on_page = unsafe { Source::new(address, bytes_on_page) }.to_vec();
    if !decode(&on_page, address).is_invalid() {
        return on_page;
    }
    // SAFETY: the instruction goes on in the next page, so that is mapped too.
    unsafe { Source::new(address, MAX_INSTRUCTION_BYTES) }.to_vec()
}
