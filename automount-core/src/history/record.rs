//! One run, as `history --json` prints it and as the files hold it. So a new field needs a default.

use std::fmt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::lines::Identified;
use crate::report::StepStatus;

/// What started a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trigger {
    /// The volume was plugged in.
    Insertion,
    /// The rule's `every` came round.
    Timer,
    /// Someone asked for it. Also any trigger that this release does not know.
    #[serde(other)]
    Command,
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["insertion", "timer", "command"][*self as usize])
    }
}

/// How a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RunResult {
    /// It succeeded.
    Ok,
    /// Every `on_mount` step was skipped.
    Skipped,
    /// A stop, a crash or a power cut ended it. A run that is still going on has this too.
    Interrupted,
    /// An action or a step failed. Also any result that this release does not know.
    #[serde(other)]
    Failed,
}

impl fmt::Display for RunResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["ok", "skipped", "interrupted", "failed"][*self as usize])
    }
}

/// One run of a rule on a volume. Text from the medium has been made [`printable`](crate::printable).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunRecord {
    /// Tells it from every other run.
    pub id: String,
    /// The name of the rule.
    pub rule: String,
    /// What started it.
    pub trigger: Trigger,
    /// The volume's label.
    pub label: Option<String>,
    /// The volume's UUID.
    pub uuid: Option<String>,
    /// The drive's serial number.
    pub serial: Option<String>,
    /// When it began. In JSON this is RFC 3339.
    #[serde(with = "rfc_3339")]
    pub started: SystemTime,
    /// When it ended, unless it is still going on or nothing was left to say so.
    #[serde(with = "rfc_3339::optional", default)]
    pub finished: Option<SystemTime>,
    /// How it ended.
    pub result: RunResult,
    /// Why it failed.
    pub error: Option<String>,
    /// What its imports did, in words.
    pub summary: Option<String>,
    /// Its steps, oldest first. Their output is only there for the owner of the history.
    #[serde(default)]
    pub steps: Vec<StepStatus>,
}

impl RunRecord {
    /// A run that counts as interrupted until it is [`ended`](Self::ended). The id must not recur after a reboot.
    pub(crate) fn begun(id: String, rule: String, trigger: Trigger, unix_seconds: u64) -> Self {
        Self {
            id,
            rule,
            trigger,
            label: None,
            uuid: None,
            serial: None,
            started: moment(unix_seconds),
            finished: None,
            result: RunResult::Interrupted,
            error: None,
            summary: None,
            steps: Vec::new(),
        }
    }

    pub(crate) fn ended(self, result: RunResult, unix_seconds: u64) -> Self {
        Self { result, finished: Some(moment(unix_seconds)), ..self }
    }

    /// Clones share a UUID, so the drive counts too. A label can change, so it counts only for want of a UUID.
    pub(super) fn rule_and_volume(&self) -> (&str, Option<&str>, Option<&str>) {
        (&self.rule, self.uuid.as_deref().or(self.label.as_deref()), self.serial.as_deref())
    }
}

pub(crate) fn unix_seconds(moment: SystemTime) -> u64 {
    moment.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

fn moment(unix_seconds: u64) -> SystemTime {
    /// Late in the year 9999, after which RFC 3339 cannot go.
    const LATEST: u64 = 253_402_000_000;
    SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LATEST))
}

impl Identified for RunRecord {
    fn id(&self) -> &str {
        &self.id
    }
}

/// The steps of a run that have printed something.
#[derive(Serialize, Deserialize)]
pub(super) struct Output {
    pub id: String,
    pub steps: Vec<StepStatus>,
}

impl Identified for Output {
    fn id(&self) -> &str {
        &self.id
    }
}

impl Output {
    pub(super) fn restore(self, run: &mut RunRecord) {
        let key = |step: &StepStatus| (step.hook, step.number, step.result);
        for printed in self.steps {
            let is_it =
                |step: &&mut StepStatus| key(step) == key(&printed) && step.output.is_empty();
            if let Some(step) = run.steps.iter_mut().find(is_it) {
                step.output = printed.output;
            }
        }
    }
}

mod rfc_3339 {
    use std::time::SystemTime;

    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    pub fn serialize<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Timestamp::try_from(*time).map_err(ser::Error::custom)?)
    }

    fn parse<E: de::Error>(text: String) -> Result<SystemTime, E> {
        text.parse::<Timestamp>().map_err(E::custom)?.try_into().map_err(E::custom)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SystemTime, D::Error> {
        parse(String::deserialize(deserializer)?)
    }

    pub mod optional {
        use super::{Deserialize, Deserializer, Serializer, SystemTime};

        pub fn serialize<S: Serializer>(
            time: &Option<SystemTime>,
            serializer: S,
        ) -> Result<S::Ok, S::Error> {
            match time {
                Some(time) => super::serialize(time, serializer),
                None => serializer.serialize_none(),
            }
        }

        pub fn deserialize<'de, D: Deserializer<'de>>(
            deserializer: D,
        ) -> Result<Option<SystemTime>, D::Error> {
            Option::deserialize(deserializer)?.map(super::parse).transpose()
        }
    }
}
