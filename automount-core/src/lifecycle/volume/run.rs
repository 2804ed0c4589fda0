//! One pass of a rule over a volume, from its trigger to its end.

use std::time::Duration;

use super::goal::Admission;
use crate::lifecycle::KeyFrom;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::lifecycle) enum Trigger {
    Insertion,
    /// `run` or `apply --again`.
    Again,
    /// The rule's `every`.
    Timer,
    /// `mount` or `unlock`: holds do not apply, and the rule does not eject.
    ByHand,
    /// It is opened and mounted with no steps.
    Browse,
    /// Another program has mounted it, so there is nothing to do but the steps.
    OtherMount,
    /// A takedown was refused half-way, so it is mounted again with no steps.
    Restore,
}

impl Trigger {
    /// Whether the run is the whole rule, from `on_insert` to the eject.
    pub(in crate::lifecycle) fn is_whole_rule(self) -> bool {
        matches!(self, Self::Insertion | Self::Again | Self::Timer)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::lifecycle) enum Stage {
    /// It waits for the last visit to end, and for what lies beneath.
    New,
    /// `on_insert` is under way.
    Admit,
    Open,
    Check,
    Mount,
    /// `on_mount` is under way, or `on_error`.
    Work,
    /// The rule has begun a takedown.
    Leave,
    /// `on_success` is under way.
    Report,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::lifecycle) enum Health {
    Sound,
    Failed,
    /// It could not be mounted, so what we built beneath it has to come down again.
    Unusable,
}

/// How far a run has got with asking.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Asking {
    First,
    /// This many typed answers were wrong, and so was a remembered one if there was any.
    After(u8),
    /// The person has declined, or cannot be reached.
    Over,
}

impl Asking {
    pub(super) fn wrong_answers(self) -> u8 {
        if let Self::After(count) = self { count } else { 0 }
    }
}

/// What keeps a run at its stage.
#[derive(Debug, Clone)]
pub(in crate::lifecycle) enum Pause {
    Until(Duration),
    /// Other members of its array or filesystem are missing, in these words.
    Members(String),
}

#[derive(Debug, Clone)]
pub(in crate::lifecycle) struct Run {
    trigger: Trigger,
    stage: Stage,
    health: Health,
    pause: Option<Pause>,
    /// What the caller gave in place of the rule's key.
    key: Option<KeyFrom>,
    asking: Asking,
    undo: Undo,
    /// How many devices there were when it last tried to open its volume.
    opened_among: usize,
}

/// What a command has put aside, which comes back if the command fails.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Undo {
    /// Of the run that was waiting.
    pub trigger: Option<Trigger>,
    /// As it was before root went past `on_insert`.
    pub admission: Option<Admission>,
}

impl Run {
    pub(super) fn new(trigger: Trigger, key: Option<KeyFrom>) -> Self {
        Self {
            trigger,
            stage: Stage::New,
            health: Health::Sound,
            pause: None,
            key,
            asking: Asking::First,
            undo: Undo::default(),
            opened_among: 0,
        }
    }

    pub(super) fn with_undo(self, undo: Undo) -> Self {
        Self { undo, ..self }
    }

    pub(super) fn undo(&self) -> Undo {
        self.undo
    }

    pub(super) fn trigger(&self) -> Trigger {
        self.trigger
    }

    pub(super) fn stage(&self) -> Stage {
        self.stage
    }

    pub(super) fn health(&self) -> Health {
        self.health
    }

    pub(super) fn pause(&self) -> Option<&Pause> {
        self.pause.as_ref()
    }

    pub(super) fn key(&self) -> Option<&KeyFrom> {
        self.key.as_ref()
    }

    pub(super) fn asking(&self) -> Asking {
        self.asking
    }

    pub(super) fn take_answer(&mut self, key: KeyFrom) {
        self.key = Some(key);
    }

    pub(super) fn ask_again(&mut self, asking: Asking) {
        self.key = None;
        self.asking = asking;
    }

    pub(super) fn enter(&mut self, stage: Stage) {
        self.stage = stage;
        self.pause = None;
        self.key.take_if(|_| stage > Stage::Open);
    }

    pub(super) fn opened_among(&self) -> usize {
        self.opened_among
    }

    pub(super) fn open_among(&mut self, devices: usize) {
        self.pause = None;
        self.opened_among = devices;
    }

    pub(super) fn hold(&mut self, pause: Pause) {
        self.pause = Some(pause);
    }

    pub(super) fn spoil(&mut self, health: Health) {
        self.health = self.health.max(health);
    }
}
