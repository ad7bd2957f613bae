//! From the breaches of the rules of one run to findings.

use pmbench_report::{Details, Finding, Role, Rule, Severity};
use pmbench_rules::run::Breach;

use crate::ledger::RawFinding;
use crate::places::Places;

pub(crate) fn findings<'a>(
    breaches: impl Iterator<Item = &'a Breach>,
    places: &Places,
) -> Vec<RawFinding> {
    let is_within_one_call = |breach: &Breach| {
        breach.rule == Rule::Overwrite
            && breach.other.is_some_and(|other| places.is_one_call(breach.place.stack, other.stack))
    };
    let own = breaches.filter(|breach| !is_within_one_call(breach));
    own.map(|breach| finding(breach, places)).collect()
}

fn finding(breach: &Breach, places: &Places) -> RawFinding {
    let (role, other_role) = roles(breach.rule);
    let stack = breach.place.stack;
    // A needless flush or fence is the fault of whoever calls the helper that makes it.
    let blames_caller = breach.rule.severity() == Severity::Performance && role != Role::Added;
    let caller = if blames_caller { places.caller(stack) } else { None };
    let other = other_role.zip(breach.other).map(|(role, other)| places.related(role, other.stack));
    let finding = Finding {
        count: breach.count,
        first_event: Some(breach.place.event),
        related: caller.iter().cloned().chain(other).collect(),
        ..Finding::new(breach.rule, Details::Access { offset: breach.address })
    };
    RawFinding {
        finding: finding.at(places.related(role, stack)),
        caller: caller.map(|caller| caller.location),
        image: None,
    }
}

/// What happens at a breach's place, and at the other place if the rule is about two.
fn roles(rule: Rule) -> (Role, Option<Role>) {
    match rule {
        Rule::UnloggedStore => (Role::Stored, Some(Role::TransactionBegin)),
        Rule::EpochNotDurable => (Role::Stored, Some(Role::EpochEnd)),
        Rule::NoOrder => (Role::Stored, Some(Role::DeclaredSuccessor)),
        Rule::StrandOrder => (Role::StoredOrFlushed, Some(Role::DeclaredPredecessor)),
        Rule::Overwrite => (Role::Stored, Some(Role::Overwritten)),
        Rule::RedundantFlush | Rule::FlushNothing => (Role::Flushed, None),
        Rule::RedundantLogging => (Role::Added, None),
        Rule::RedundantEpochFence => (Role::Fenced, None),
        _ => (Role::Stored, None),
    }
}
