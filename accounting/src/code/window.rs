//! The instructions around an address.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction};

const LONGEST: usize = 15;

pub(crate) struct Window {
    pub(super) instructions: Vec<Instruction>,
    /// The one at the address.
    pub(super) at: usize,
}

impl Window {
    /// `code` starts at `start`, anywhere within an instruction: decoding falls into step by itself.
    pub(crate) fn decode(code: &[u8], start: u64, ip: u64) -> Option<Self> {
        let before = usize::try_from(ip.checked_sub(start)?).ok()?;
        (0..before.min(LONGEST)).chain([before]).find_map(|skip| {
            let decoder =
                Decoder::with_ip(64, code.get(skip..)?, start + skip as u64, DecoderOptions::NONE);
            let instructions = Vec::from_iter(decoder);
            let at = instructions.binary_search_by_key(&ip, Instruction::ip).ok()?;
            (!instructions[at].is_invalid()).then_some(Self { instructions, at })
        })
    }

    /// The branch that closes a loop whose head is at `head`.
    fn loop_end(&self, head: usize) -> Option<usize> {
        let target = self.instructions[head].ip();
        let is_end = |it: &Instruction| it.near_branch_target() == target && !it.is_call_near();
        self.instructions[head..].iter().position(is_end).map(|ahead| head + ahead)
    }

    /// Those that most likely ran last, the latest first. Only a loop is followed.
    pub(super) fn preceding(&self) -> impl Iterator<Item = usize> {
        let step = |&at: &usize| {
            let falls_through = |&before: &usize| {
                matches!(
                    self.instructions[before].flow_control(),
                    FlowControl::Next | FlowControl::ConditionalBranch
                )
            };
            self.loop_end(at).or(at.checked_sub(1).filter(falls_through))
        };
        std::iter::successors(Some(self.at), step).skip(1)
    }

    /// The instructions that run whenever the one at `at` does: up to a branch or its target.
    pub(super) fn block(&self, at: usize) -> Range<usize> {
        let all = &self.instructions;
        let targets =
            Vec::from_iter(all.iter().map(Instruction::near_branch_target).filter(|&ip| ip != 0));
        let starts_block = |&next: &usize| {
            all[next - 1].flow_control() != FlowControl::Next || targets.contains(&all[next].ip())
        };
        let start = (1..=at).rev().find(starts_block).unwrap_or(0);
        start..(at + 1..all.len()).find(starts_block).unwrap_or(all.len())
    }
}
