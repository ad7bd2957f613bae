//! What each rule means, and how it is usually mended.

use crate::Rule;

impl Rule {
    /// Part of a sentence, which holds for every finding of the rule.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::UnloggedStore => "a store is within a transaction that has not logged it",
            Self::MissingFlush => "a store is not flushed by the end of the run",
            Self::MissingFence => {
                "a flushed or non-temporal store is not fenced by the end of the run"
            }
            Self::EpochNotDurable => "a store is not persistent when its epoch or transaction ends",
            Self::NoOrder => "a store may persist after one that is declared to follow it",
            Self::StrandOrder => "nothing orders a strand after one that it is declared to follow",
            Self::RedundantFlush => "the line has no store to flush",
            Self::FlushNothing => "a line is flushed, but has no store to make persistent",
            Self::RedundantLogging => "a range is added to a transaction that has it already",
            Self::RedundantEpochFence => {
                "a fence is within an epoch or a transaction, whose end has a fence anyway"
            }
            Self::Overwrite => "a store overwrites one that is not yet persistent",
            Self::CrossFailureRace => "the recovery reads a store that may not be persistent",
            Self::CrossFailureSemantic => "the recovery reads data that is uncommitted or stale",
            Self::NotRobust => {
                "the recovery finds a store without an earlier store that happens before it"
            }
            Self::NotAtomic => "a crash can leave an operation half done",
            Self::MultipleFinalStates => {
                "an operation has returned, and a crash can leave different states"
            }
            Self::ExtractionError => "a power failure can leave data on which the recovery fails",
            Self::RecoveryCrash => {
                "a power failure can leave data on which the recovery crashes or hangs"
            }
            Self::LostOperation => "an operation has returned, and every crash loses it",
            Self::LostData => "a crash can damage what was durable before the operation",
            Self::Diverges => {
                "the commands of `then` behave after a recovery as they never do without a crash"
            }
            Self::UntracedFile => "the program writes a file whose crashes are not tested",
            Self::UnsyncedChange => "a file is written, renamed or removed, and not synced in time",
            Self::ProgramCrash => "an input kills the program",
            Self::ProgramHang => "an input makes the program hang",
            Self::UntracedChange => "the pool has changed without a traced store",
            Self::UntracedProgram => "the run starts a program that cannot be traced",
            Self::StaticPmdk => "libpmemobj is built in, so its transactions are not recognised",
            Self::Unrepeatable => "a second recovery of an image has given another outcome",
            Self::TestFailed => "the test has failed before any power failure",
            Self::UnorderedFlushes => "a fence follows several flushes, which persist in any order",
            Self::RedundantFence => "no flush or non-temporal store awaits the fence",
        }
    }

    /// Its meaning, for one place in the pool.
    pub(super) fn meaning_at(self, place: &str) -> String {
        match self {
            Self::UnloggedStore => format!(
                "a store to {place} is within a transaction that has not logged it, so no abort or crash undoes it"
            ),
            Self::MissingFlush => format!("a store to {place} is never flushed"),
            Self::MissingFence => {
                format!(
                    "a store to {place} is flushed or non-temporal, but its thread never fences"
                )
            }
            Self::EpochNotDurable => {
                format!("a store to {place} is not persistent when its epoch or transaction ends")
            }
            Self::NoOrder => {
                format!("a store to {place} may persist after one that is declared to follow it")
            }
            Self::StrandOrder => format!(
                "{place} is declared to persist after another range, but is written in a \
                 different strand, with no join between the two"
            ),
            Self::RedundantFlush => {
                format!("the line at {place} is flushed again, with no store since")
            }
            Self::FlushNothing => {
                format!("the line at {place} is flushed, but has no store to make persistent")
            }
            Self::RedundantLogging => {
                format!("the range at {place} is added to a transaction that has it already")
            }
            Self::Overwrite => format!("a store to {place} is overwritten before it is persistent"),
            Self::UntracedChange => format!(
                "the pool has changed at {place} without a traced store, as by `write` while it is not mapped; that counts as atomic and durable, and is not crashed"
            ),
            _ => self.meaning().into(),
        }
    }

    /// None where the remedy depends on the finding, or is not known.
    pub(super) fn usual_fix(self) -> Option<&'static str> {
        Some(match self {
            Self::UnloggedStore => {
                "add the range to the transaction before the store, as with TX_ADD"
            }
            Self::MissingFlush => "flush the store's cache line, and then fence",
            Self::MissingFence => "add a fence, such as sfence or pmem_drain",
            Self::EpochNotDurable => "flush the store before the epoch's fence",
            Self::NoOrder => "store, flush and fence the first range before storing the second",
            Self::StrandOrder => "join the strands, or keep both stores in one strand",
            Self::RedundantFlush => "flush the line only once",
            Self::FlushNothing => "flush only the lines that have changed",
            Self::RedundantLogging => {
                "add the range only where it is neither added already nor newly allocated; other \
                 paths through this line may still need the call"
            }
            Self::RedundantEpochFence => {
                "flush there without a fence, or leave the flush to the commit"
            }
            Self::Overwrite => {
                "if a recovery needs the first value, flush and fence between the two stores"
            }
            Self::CrossFailureRace => {
                "make the store persistent before a recovery can reach it, or declare it a commit variable"
            }
            Self::CrossFailureSemantic => {
                "store the data, make it persistent, and then commit it with the value that the recovery looks for"
            }
            Self::UntracedProgram => {
                "if that program never touches the PM file, suppress this with `untraced-program \
                 *`"
            }
            Self::UnsyncedChange => {
                "call fsync on a file before it is renamed, and on its folder afterwards, or test the program on a real file system, with `pmbench crash app TEST.toml --on ext4-nvme`"
            }
            Self::StaticPmdk => "link libpmemobj dynamically",
            _ => return None,
        })
    }
}
