//! Other tools' formats, each read into the native model so that `convert` has only to print it.

mod assignments;
pub(super) mod foreign;
pub(super) mod glue;
mod glue_syntax;
pub(super) mod pautomount;
mod script;
mod shell_scan;
pub(super) mod udiskie;
pub(super) mod udisksevt;
pub(super) mod usbmount;

use crate::rules::{DEFAULT_RULE, Rule};

/// Unlike ours, their rules mount only when they say so.
fn idle_rule(name: &str) -> Rule {
    Rule::new(name).mounts([])
}

/// Our name for the default rule is not theirs to give to another.
fn rule_name(theirs: &str) -> String {
    let name = crate::text::printable(theirs);
    if name.is_empty() || name == DEFAULT_RULE { format!("match-{name}") } else { name }
}

#[cfg(test)]
mod tests;
