//! How a guest speaks to the tracer: by a long `nop`, which does nothing without one.

use crate::Mark;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hypercall {
    /// The guest is up, and the tracer may slow it down from here on.
    Arm,
    /// [`Mark::Start`] opens a new trace.
    Mark(Mark),
    /// Closes the trace.
    End,
}

impl Hypercall {
    /// The instruction is `nop dword ptr [rax + DISPLACEMENT]`.
    pub const DISPLACEMENT: u32 = u32::from_le_bytes(*b"pmbh");

    /// The value of `rax`.
    pub fn code(self) -> u64 {
        match self {
            Self::Arm => 1,
            Self::End => 2,
            Self::Mark(Mark::Start) => 3,
            Self::Mark(Mark::Success) => 4,
            Self::Mark(Mark::Failure) => 5,
            Self::Mark(Mark::Checkpoint(number)) => 6 | u64::from(number) << 32,
        }
    }

    pub fn from_code(code: u64) -> Option<Self> {
        let marks =
            [Mark::Start, Mark::Success, Mark::Failure, Mark::Checkpoint((code >> 32) as u32)];
        let mut all = [Self::Arm, Self::End].into_iter().chain(marks.map(Self::Mark));
        all.find(|call| call.code() == code)
    }
}
