//! What one operation, or one crashed recovery, must keep to.

use pmbench_tester::Promise;
use pmbench_trace::Stack;

use super::config::Promised;
use super::operations::Operation;
use super::state::State;

pub(super) struct OperationPromise {
    label: String,
    promised: Promised,
    /// The only states that a crashed recovery may end in.
    pub(super) allowed: Option<Vec<State>>,
    /// The state that it must have reached for good, if that is known from more than its images: that
    /// of a server after its answer, or that of the files in a guest's page cache.
    running_state: Option<State>,
    /// What a state lacks that is another one.
    lacking: &'static str,
    /// The first store after that answer.
    pub(super) late_store: Stack,
}

impl OperationPromise {
    pub(super) fn of_recovery(allowed: Option<Vec<State>>) -> Self {
        Self {
            label: String::new(),
            promised: Promised::Recoverable,
            allowed,
            running_state: None,
            lacking: "",
            late_store: Stack::NONE,
        }
    }

    /// `running_state` is what the recovery makes of the files if a crash loses nothing.
    pub(super) fn on_file_system(label: String, promised: Promised, running_state: State) -> Self {
        Self {
            label,
            promised,
            running_state: Some(running_state),
            lacking: "`recover` prints a different state than it does without a crash",
            ..Self::of_recovery(None)
        }
    }

    /// `commands` has the text of each command of the trace.
    pub(super) fn of_operations(
        operations: &[Operation],
        commands: &[String],
        promised: Promised,
    ) -> Vec<Self> {
        let mut promises = Vec::<Self>::new();
        for same in operations.chunk_by(|one, next| one.command == next.command) {
            let parts = same.iter().filter(|operation| !operation.is_unasked).count();
            let mut part = 0;
            for operation in same {
                part += usize::from(!operation.is_unasked);
                let mut label = commands[operation.command].clone();
                if parts > 1 {
                    label += &format!(", part {part}");
                }
                if operation.is_unasked {
                    label += ", after the answer";
                }
                let (late_state, late_store) = operation.late_state.clone().unzip();
                let late_store = late_store.unwrap_or_default();
                promises.push(Self {
                    label,
                    promised,
                    allowed: None,
                    running_state: late_state,
                    lacking: "the server stores the change only after it has answered",
                    late_store,
                });
            }
        }
        promises
    }
}

impl Promise<State> for OperationPromise {
    fn label(&self) -> &str {
        &self.label
    }

    fn is_atomic(&self) -> bool {
        self.promised == Promised::Atomic
    }

    fn is_consistent(&self) -> bool {
        self.promised == Promised::Consistent
    }

    fn is_durable(&self) -> bool {
        self.promised.is_durable()
    }

    fn lacks_at_end(&self, state: &State) -> Option<String> {
        let running = self.running_state.as_ref().filter(|_| self.is_durable())?;
        (state != running).then(|| self.lacking.into())
    }

    fn lacks_throughout(&self, state: &State) -> Option<String> {
        self.allowed.as_ref().filter(|allowed| !allowed.contains(state)).map(|_| String::new())
    }

    fn running_state(&self) -> Option<State> {
        self.running_state.clone()
    }

    fn differ_only_later(&self, one: &State, other: &State) -> bool {
        one.recovered == other.recovered
    }
}
