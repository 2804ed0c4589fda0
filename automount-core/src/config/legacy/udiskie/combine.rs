//! udiskie takes the first match for each action, and we take one rule for all. So each combination of its cases that a
//! volume can meet becomes a rule, in the order of the first action's cases, then the second's, and so on.

use super::entry::Case;
use super::formula::{ALWAYS, Formula, NEVER};
use crate::config::Fault;
use crate::rules::KeySource;

const MOST_RULES: usize = 1000;
/// Of the comparisons that rules repeat from earlier ones.
const MOST_REPEATED: usize = 20_000;
const MOST_TRIED: usize = 200_000;

/// What one case says.
#[derive(Clone, PartialEq)]
pub(super) enum Choice {
    /// The rule is there to reach a device that the default does not.
    Reach,
    Automount(bool),
    Options(Vec<String>),
    Unlock(Option<KeySource>),
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Outcome {
    pub mounts: bool,
    pub options: Vec<String>,
    pub unlock: Option<KeySource>,
}

#[derive(Clone)]
pub(super) struct Combination {
    pub when: Formula,
    pub outcome: Outcome,
    /// Where the file says so.
    pub places: Vec<usize>,
    reaches: bool,
}

impl Combination {
    fn with(&self, case: &Case<Choice>) -> Self {
        let mut next = Self { when: self.when.clone().and(case.when.clone()), ..self.clone() };
        next.places.extend(case.at);
        match case.value.clone() {
            Choice::Reach => next.reaches = true,
            Choice::Automount(mounts) => next.outcome.mounts = mounts,
            Choice::Options(options) => next.outcome.options = options,
            Choice::Unlock(key) => next.outcome.unlock = key,
        }
        next
    }

    fn too_many(&self, limit: &str) -> Fault {
        let at = self.places.last().copied().unwrap_or(0);
        Fault::new(
            at..at + 1,
            format!("these entries combine into more than the limit of {limit}"),
            "join entries that have the same action, by giving one a list of values",
        )
    }

    /// What is not mounted by itself is not unlocked either, and needs no options.
    fn settled(mut self) -> Self {
        if !self.outcome.mounts {
            (self.outcome, self.reaches) = (Outcome::default(), false);
        }
        self.places.sort_unstable();
        self.places.dedup();
        self
    }
}

struct Search {
    found: Vec<Combination>,
    tried: usize,
}

impl Search {
    fn visit(&mut self, so_far: Combination, actions: &[Vec<Case<Choice>>]) -> Result<(), Fault> {
        self.tried += 1;
        if self.tried > MOST_TRIED || self.found.len() > MOST_RULES {
            return Err(so_far.too_many(&format!("{MOST_RULES} rules")));
        }
        if so_far.when == NEVER || self.found.iter().any(|rule| so_far.when.implies(&rule.when)) {
            return Ok(());
        }
        let is_open = |cases: &Vec<Case<Choice>>| {
            so_far.outcome.mounts
                || cases
                    .iter()
                    .any(|case| matches!(case.value, Choice::Automount(_) | Choice::Reach))
        };
        let Some(next) = actions.iter().position(is_open) else {
            self.found.push(so_far.settled());
            return Ok(());
        };
        for case in &actions[next] {
            self.visit(so_far.with(case), &actions[next + 1..])?;
        }
        self.visit(so_far, &actions[next + 1..])
    }
}

/// The rules in order, and the default. `actions` has the cases of each, with `Automount` before `Options` and `Unlock`.
pub(super) fn rules(
    actions: &[Vec<Case<Choice>>],
    mounts_by_default: bool,
    ignored: &[Formula],
) -> Result<(Vec<Combination>, Outcome), Fault> {
    let outcome = Outcome { mounts: mounts_by_default, ..Outcome::default() };
    let mut search = Search { found: Vec::new(), tried: 0 };
    search.visit(
        Combination { when: ALWAYS, outcome, places: Vec::new(), reaches: false },
        actions,
    )?;
    let mut rules = search.found;
    // Only the last holds always, since nothing is found after one that does.
    let default = rules.pop().map(|last| last.outcome).unwrap_or_default();
    rules.retain(|rule| !ignored.iter().any(|ignore| rule.when.implies(ignore)));
    for index in (0..rules.len()).rev() {
        if is_needless(&rules[index], &rules[index + 1..], &default) {
            rules.remove(index);
        }
    }
    let mut repeated = 0;
    for index in (0..rules.len()).rev() {
        rules[index].when = guarded(&rules[index], &rules[..index], &mut repeated)?;
    }
    rules.retain(|rule| rule.when != NEVER);
    Ok((rules, default))
}

/// Whether its volumes would fare the same without it.
fn is_needless(rule: &Combination, later: &[Combination], default: &Outcome) -> bool {
    if rule.reaches {
        return false;
    }
    for other in later.iter().filter(|other| !other.when.excludes(&rule.when)) {
        if other.outcome != rule.outcome {
            return false;
        }
        if rule.when.implies(&other.when) {
            return true;
        }
    }
    rule.outcome == *default
}

/// A device that is not external passes by the rules that do not pin it. So a rule that does must rule those out itself.
fn guarded(
    rule: &Combination,
    earlier: &[Combination],
    repeated: &mut usize,
) -> Result<Formula, Fault> {
    let pins = || rule.when.parts().iter().filter(|part| part.may_pin());
    let is_passed_by = |other: &&Combination| {
        rule.outcome.mounts
            && other.outcome != rule.outcome
            && pins().any(|pin| !other.when.parts().contains(pin))
            && !other.when.excludes(&rule.when)
    };
    let passed_by: Vec<&Combination> = earlier.iter().filter(is_passed_by).collect();
    *repeated += passed_by.iter().map(|other| other.when.weight()).sum::<usize>();
    if *repeated > MOST_REPEATED {
        return Err(rule.too_many(&format!("{MOST_REPEATED} comparisons")));
    }
    let ruled_out = passed_by.into_iter().map(|other| other.when.clone().negated());
    Ok(Formula::all([rule.when.clone()].into_iter().chain(ruled_out)))
}

/// One formula for each `[[ignore]]`. Those have no order, so each rules out the exceptions that came before it.
pub(super) fn ignores(cases: &[Case<bool>]) -> Vec<Formula> {
    let mut ignores: Vec<Formula> = Vec::new();
    for (index, case) in cases.iter().enumerate().filter(|(_, case)| case.value) {
        let exceptions = cases[..index].iter().filter(|earlier| !earlier.value);
        let exceptions = exceptions.map(|earlier| earlier.when.clone().negated());
        let mut when = Formula::all([case.when.clone()].into_iter().chain(exceptions));
        if let Some(joined) = ignores.iter().find_map(|other| other.joined(&when)) {
            when = joined;
        }
        if when != NEVER && !ignores.iter().any(|other| when.implies(other)) {
            ignores.retain(|other| !other.implies(&when));
            ignores.push(when);
        }
    }
    ignores
}
